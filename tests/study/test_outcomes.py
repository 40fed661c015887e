"""Sweeps, designs and calibration with several outcomes, or with gap times."""

import numpy as np
import pytest
from scipy import integrate, stats

import jfrail as jf
from jfrail.density.evaluate import cluster_log_likelihood, to_centred
from jfrail.model.model import bound_of
from jfrail.study.estimands import Estimands
from jfrail.study.matching import relabelled
from jfrail.study.scenario import Scenario
from jfrail.study.schema import read_study
from jfrail.study.stack import with_spare_room

NAN = np.nan
STATES = {"ill": ("well", "ill"), "death": ("well", "dead"), "after": ("ill", "dead")}
BASE = {"clusters": 32, "size": 1, "covariates": {"x": [0, 1]}, "censoring": 2}
BASE |= {"baseline": "exponential"}


def params_of(**outcomes):
    params = {"frailty.variance": 0.8}
    for name, (coef, rate) in outcomes.items():
        params |= {f"{name}.coef": [coef], f"{name}.baseline.rate": rate}
    return params


DEATH = BASE | {"outcome": {"death": "single", "rec": "recurrent"}, "terminal": "death"}
DEATH["params"] = params_of(rec=(-0.5, 1.1), death=(0.3, 0.4)) | {"death.loading": 2.0}
ILLNESS = BASE | {"transitions": STATES, "outcome": "gaps"}
ILLNESS["params"] = params_of(ill=(-0.5, 0.9), death=(0.3, 0.4), after=(0.1, 0.7))
REC, DIED = (f"Surv(start, stop, {name}) ~ x + cluster(id)" for name in ("rec", "death"))


def fitted_to(given, model):
    study = read_study({"scenarios": {"s": given}, "models": {"m": model}})
    scenario, model = Scenario(study.scenarios["s"]), study.models["m"]
    bound = scenario.bound_model(model, scenario.table(np.random.default_rng(0)))
    return scenario, bound, scenario.matches(model, bound.design)


def expected(name, coef, rate, variance, **others):
    own = {f"{name}coef[x]": coef, f"{name}baseline.rate": rate, "frailty.variance": variance}
    return own | {key.replace("_", "."): value for key, value in others.items()}


@pytest.mark.parametrize(
    ("given", "model", "truths"),
    [
        (DEATH, {}, expected("death.", 0.3, 0.4, 0.8, death_loading=2, rec_baseline_rate=1.1)),
        (DEATH, {"outcome": "rec"}, expected("rec.", -0.5, 1.1, 0.8)),
        (DEATH, {"formula": REC.replace("rec", "rec == 1")}, expected("rec.", -0.5, 1.1, 0.8)),
        # Its frailty is W squared, whose mean is not 1.
        (DEATH, {"outcome": "death"}, expected("death.", 0.3, NAN, NAN)),
        (DEATH, {"formula": REC.replace("rec", "rec + death > 0")}, expected("", NAN, NAN, NAN)),
        (DEATH, {"formula": REC.replace("Surv", "Gaps")}, expected("rec.", -0.5, NAN, 0.8)),
        (DEATH, {"formula": f"{REC} + terminal(death)"}, {"death.loading": 2}),
        (
            DEATH,
            {
                "formula": {"rec": DIED, "b": REC},
                "terminal": [],
                "priors": {"b.loading": "Normal(0, 1)"},
            },
            expected("rec.", 0.3, NAN, NAN, b_loading=0.5),
        ),
        (
            DEATH | {"params": DEATH["params"] | {"death.loading": 0}},
            {"outcome": "death"},
            expected("death.", 0.3, 0.4, 0.0),
        ),
        (
            ILLNESS,
            {"outcome": "after", "formula": "Surv(stop - start, status) ~ x + cluster(id)"},
            expected("after.", 0.1, 0.7, 0.8),
        ),
        (
            ILLNESS,
            {"formula": dict.fromkeys(STATES, "Surv(start, stop, status) ~ x + cluster(id)")},
            expected("after.", 0.1, NAN, 0.8, ill_baseline_rate=0.9),
        ),
        (
            ILLNESS | {"params": ILLNESS["params"] | {"after.loading": 0.5}},
            {},
            {"after.loading": 0.5},
        ),
    ],
)
def test_a_truth_goes_only_to_what_means_the_same(given, model, truths):
    scenario, bound, matches = fitted_to(given, model)
    free = bound.parameters.free_columns(
        {k: np.zeros(x.shape) for k, x in bound.parameters.shown.items()}
    )
    assert truths.keys() <= relabelled(free, matches).keys()
    found = scenario.truths_at(bound, {"frailty.variance": np.ones(1)}, truths, matches)
    assert found == pytest.approx(truths, nan_ok=True)


def test_a_design_and_the_estimands_truths_against_integration():
    def mean(given_w):
        law = stats.gamma(1 / 0.8, scale=0.8)
        return integrate.quad(lambda w: given_w(w, 0.4 * w**2) * law.pdf(w), 0, 60)[0]

    died = mean(lambda w, death: -np.expm1(-2 * death))
    count = mean(lambda w, death: 1.1 * w * -np.expm1(-2 * death) / death)
    table = jf.simulate(**DEATH | {"clusters": 20_000})
    totals = table[table["x"] == 0].groupby("id")[["death", "rec"]].sum()
    assert (abs(totals.mean() - [died, count]) < 4 * totals.sem()).all()

    asked = {"cumulative_incidence": {"outcome": "death"}, "recurrences": {"outcome": "rec"}}
    asked = {name: own | {"times": 2} for name, own in asked.items()}
    study = read_study({"scenarios": {"s": DEATH}, "estimands": asked})
    scenario = Scenario(study.scenarios["s"], estimands=Estimands(study.estimands))
    np.testing.assert_allclose([*scenario.derived(1.0).values()], [died, count], rtol=1e-3)


TOML = """
replicates = 2
[common]
clusters = 32
size = 2
covariates = { x = [0, 1] }
outcome = { a = "single", b = "single" }
terminal = ["a", "b"]
baseline = { a = "exponential", b = { name = "exponential" } }
censoring = 2
params.a = { coef = [-0.5], baseline.rate = 0.9 }
params.b = { coef = [0.3], baseline.rate = 0.6 }
params.frailty.variance = 0.8
[grid]
params.b.loading = [1]
[models]
joint = { method = "mle", priors.b.loading = 1 }
alone = { method = "mle", outcome = "b" }
"""


@pytest.mark.filterwarnings("ignore::jfrail.JfrailWarning")
def test_a_sweep_gives_what_fits_by_hand_do_and_resumes(tmp_path):
    path, out = tmp_path / "study.toml", tmp_path / "out"
    path.write_text(TOML)
    result = jf.sweep(path, out=out, workers=1)
    rows = result.replicates.query("replicate == 1").set_index(["model", "parameter"])
    table, options = result.data(1), {"baseline": "exponential"}
    formulas = {x: f"Surv(time, {x}) ~ x + cluster(id)" for x in "ab"}
    joint = jf.Model(formulas, table, terminal=["a", "b"], priors={"b.loading": 1}, **options)
    alone = jf.Model(formulas["b"], table, **options)
    for name, model in (("joint", joint), ("alone", alone)):
        np.testing.assert_allclose(rows.loc[name, "mean"], model.mle().summary()["estimate"], 1e-6)
    truths = expected("b.", 0.3, 0.6, 0.8)
    assert rows.loc["alone", "truth"].to_dict() == pytest.approx(truths)
    assert set(result.differences()["parameter"]) == truths.keys()
    assert "b.coef[x]" in set(result.summary().query("measure == 'power'")["parameter"])

    stored = (out / "results.jsonl").read_text()
    assert jf.sweep(path, out=out).text() == result.text()
    assert (out / "results.jsonl").read_text() == stored
    path.write_text(TOML.replace('outcome = "b"', 'outcome = "a"'))
    with pytest.raises(jf.JfrailError, match="different study"):
        jf.sweep(path, out=out)


def test_spare_room_leaves_the_likelihood_and_gives_one_shape():
    params, shapes = DEATH["params"] | {"death.loading": 1}, set()
    for rate in (3.0, 0.3):
        table = jf.simulate(**DEATH | {"params": params | {"rec.baseline.rate": rate}})
        options = {"baseline": "exponential", "priors": {"death.loading": 1}, "terminal": "death"}
        model = jf.Model(table.attrs["formula"], table, **options)
        roomy = with_spare_room(bound_of(model))
        groups = [own.layout.groups[0] for own in roomy.all_data]
        shapes.add(tuple((own.tiers, own.row.shape) for own in groups))
    assert len(shapes) == 1
    found = cluster_log_likelihood(roomy, to_centred(roomy, params))
    np.testing.assert_allclose(found, model.log_likelihood(params), 1e-12)


@pytest.mark.parametrize(
    ("scenario", "rest", "message"),
    [
        (DEATH, {"models": {"m": {"outcome": "recc"}}}, "Did you mean 'rec'"),
        (ILLNESS, {"models": {"m": {"formula": REC}}}, "Say which one the formula is for"),
        (ILLNESS, {"models": {"m": {"outcome": "after"}}}, "starts on entering its state"),
        (DEATH, {"estimands": {"survival": {"times": 1}}}, "'survival', which is for one outcome"),
        (DEATH, {"estimands": {"recurrences": {"times": 1}}}, "Give it the key outcome"),
        (DEATH | {"outcome": "recurrent"}, {}, "terminal names one of several outcomes"),
        (DEATH | {"terminal": "rec"}, {}, "'rec' ends other outcomes"),
        (DEATH | {"outcome": {"x": "gaps", "death": "single"}}, {}, "cannot be called 'x'"),
        (DEATH | {"frailty": "pvf"}, {}, "needs a frailty with a density"),
    ],
)
def test_slips(scenario, rest, message):
    with pytest.raises(jf.JfrailError, match=message):
        jf.sweep({"scenarios": {"s": scenario}} | rest)
