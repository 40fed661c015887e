import numpy as np
import pytest

import jfrail as jf

FORMULA = "Surv(time, status) ~ age + female + cluster(id)"
PRIORS = {
    "coef": "Normal(0, 2.5)",
    "baseline.rate": "LogNormal(-4, 2)",
    "baseline.shape": "LogNormal(0, 0.5)",
}


@pytest.fixture(scope="module")
def kidney():
    return jf.datasets.load("kidney")


@pytest.fixture(scope="module")
def no_frailty(kidney):
    return jf.fit(FORMULA, kidney, frailty="none", priors=PRIORS)


# The evidence figures come from a separate program's importance sampling, good to 0.003.
def check_evidence(fit, expected, words):
    with pytest.warns(jf.JfrailWarning, match=words):
        found = fit.log_evidence()
    assert abs(found.value - expected) < 4 * np.hypot(found.error, 0.003) < 0.05


@pytest.mark.optimised
def test_evidence_without_frailty(no_frailty):
    check_evidence(no_frailty, -348.861, r"vague on coef\[age\]")


@pytest.mark.parametrize(
    ("frailty", "own", "expected", "words"),
    [
        ("gamma", {"frailty.variance": "Exponential(1)"}, -344.588, "is vague"),
        ("positive_stable", {}, -348.304, "default on frailty"),
    ],
)
@pytest.mark.optimised
def test_evidence_with_frailty(kidney, frailty, own, expected, words):
    check_evidence(jf.fit(FORMULA, kidney, frailty=frailty, priors=PRIORS | own), expected, words)


@pytest.mark.parametrize("patient", [10, 21])
def test_loo_against_a_real_refit(kidney, no_frailty, patient):
    table = no_frailty.loo(refit=True)
    assert table.index[table["refitted"]].tolist() == [21]
    assert table["reliable"].all()
    blind = jf.fit(
        FORMULA, kidney[kidney["id"] != patient], frailty="none", priors=PRIORS, draws=10_000
    )
    coef, rate, shape = (blind.draws[key] for key in ("coef", "baseline.rate", "baseline.shape"))
    density = 1.0
    for row in kidney[kidney["id"] == patient].itertuples():
        cumulative = rate * row.time**shape * np.exp(coef @ [row.age, row.female])
        density = density * (shape * cumulative / row.time) ** row.status * np.exp(-cumulative)
    # The error of this plain mean over as many draws as `no_frailty` has.
    error = density.std() / density.mean() / 4000**0.5
    assert table.loc[patient, "elpd_loo"] == pytest.approx(np.log(density.mean()), abs=4 * error)
