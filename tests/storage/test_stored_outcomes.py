"""Fits of several outcomes in a file, in ArviZ, in a pickle and in a checkpoint."""

import pickle
import warnings

import h5py
import numpy as np
import numpyro.distributions as dist
import pandas as pd
import pytest
from storage.stored import assert_same_draws, copy_of, made_fit

import jfrail as jf
from jfrail.density.identity import fingerprint
from jfrail.model.fit import posterior_of
from jfrail.sampling.options import Options

pytestmark = pytest.mark.filterwarnings("ignore::jfrail.JfrailWarning")

ODD = "CV/other 1.5%"
_rng = np.random.default_rng(0)
ROWS = pd.DataFrame({"id": np.repeat(range(20), 2), "start": [0, 1.0] * 20, "event": [1, 0] * 20})
ROWS = ROWS.assign(
    stop=np.where(ROWS.event, 1, 1 + _rng.exponential(size=40)),
    death=(1 - ROWS.event) * (ROWS.id % 3 > 0),
    x=_rng.normal(size=40),
    z=_rng.normal(size=40),
    arm=np.where(ROWS.id < 10, "a", "b"),
    region=ROWS.id % 4,
)
FORMULAS = {
    ODD: "Surv(start, stop, death) ~ z + x + strata(arm) + cluster(id)",
    "relapse": "Surv(start, stop, event) ~ x + z + cluster(id)",
}
LAST = ROWS.groupby("id").tail(1).assign(start=0.0)
JOINT = {"formula": FORMULAS, "data": ROWS, "terminal": ODD}
CASES = {
    "one table": JOINT,
    "a table each": JOINT
    | {
        "data": {"relapse": ROWS, ODD: LAST},
        "baseline": {"relapse": "piecewise(knots=[1.5])", ODD: "gompertz"},
        "link": {ODD: "box_cox(0.5)"},
        "frailty": "positive_stable",
        "priors": {f"{ODD}.loading": 0, "relapse.coef[z]": "Normal(0, 1)"},
    },
    "effects": JOINT
    | {
        "formula": {name: f"{text} + (1 | region)" for name, text in FORMULAS.items()},
        "effects": {"region": jf.effects.Spatial([(0, 1), (1, 2), (2, 3), (3, 4)])},
    },
    "transitions": {
        "formula": FORMULAS,
        "data": {"relapse": ROWS[::2], ODD: ROWS[1::2]},
        "transitions": {"relapse": ["well", 1], ODD: (1, "dead")},
    },
    "competing": {"formula": "Competing(stop, region) ~ x + cluster(arm)", "data": LAST},
    "one formula": {
        "formula": "Gaps(start, stop, event) ~ x + terminal(death) + cluster(id)",
        "data": ROWS,
    },
    "gaps": {"formula": "Gaps(start, stop, event) ~ x + cluster(id)", "data": ROWS},
    "subjects": {
        "formula": "Surv(start, stop, event) ~ x + cluster(region)",
        "data": ROWS,
        "subject": "id",
    },
}


def fit_of(case):
    with warnings.catch_warnings(action="ignore"):
        bound = jf.Model(**case)._model
    shown, rng = bound.parameters.shown, np.random.default_rng(1)
    free = [key for key, own in shown.items() if own.free.any()]
    params = {key: rng.uniform(0.3, 0.6, shown[key].shape) for key in free}
    params |= {term.key: rng.normal(size=term.outline) / 9 for term in bound.effects.terms}
    return made_fit(params, fixed=shown.keys() - free, **case)


def assert_same_model(copy, fit):
    assert_same_draws(copy, fit)
    assert repr(copy) == repr(fit)
    ours, theirs = posterior_of(copy).model, posterior_of(fit).model
    assert getattr(ours.design, "states", None) == getattr(theirs.design, "states", None)
    for one, other in zip(ours.outcomes.values(), theirs.outcomes.values(), strict=True):
        pd.testing.assert_frame_equal(one.design.table, other.design.table)
        np.testing.assert_equal(one.design.subject, other.design.subject)
        np.testing.assert_equal(vars(one.design.outcome), vars(other.design.outcome))
        np.testing.assert_equal((one.scales, one.centre), (other.scales, other.centre))
    assert fingerprint(ours, Options(2, 20)) == fingerprint(theirs, Options(2, 20))


@pytest.mark.parametrize("case", CASES)
def test_a_file_and_a_pickle_keep_the_model(case, tmp_path):
    fit = fit_of(CASES[case])
    assert_same_model(copy_of(fit, tmp_path), fit)
    with h5py.File(tmp_path / "fit.nc") as file:
        assert file.attrs["jfrail_format"] == 4
    assert_same_model(pickle.loads(pickle.dumps(fit)), fit)


def test_change_points_keep_any_prior_on_one_outcomes_count(tmp_path):
    priors = {f"{ODD}.baseline.count": dist.BetaBinomial(1.0, 2.0, 3)}
    steps = {"hazard": [[0.3, 0.5], [0.2, 0.4]], "locations": [[1.5], [1.8]]}
    params = {f"{ODD}.baseline.{name}": value for name, value in steps.items()}
    params |= {f"{ODD}.coef": [0.1, 0.2], "relapse.coef": [0.3, 0.4], "relapse.baseline.rate": 0.5}
    baseline = {ODD: "changepoint(max_count=3)", "relapse": "exponential"}
    fit = made_fit(params, **JOINT, frailty="none", baseline=baseline, priors=priors)
    copy = copy_of(fit, tmp_path)
    assert_same_draws(copy, fit)
    # BetaBinomial(1, 2, 3) has the weights 4, 3, 2 and 1.
    np.testing.assert_allclose(copy.change_point_counts()["prior"], [0.4, 0.3, 0.2, 0.1] * 2, 1e-5)


def test_arviz_labels_each_outcomes_own_axes():
    fit, name = fit_of(JOINT), "CV%2Fother 1.5%25"
    found, draws = fit.to_arviz(), fit.draws
    one = found.posterior[f"{name}.coef"].sel({f"{name}.coefficient": "x"})
    np.testing.assert_array_equal(one, draws[f"{ODD}.coef"][..., 1])
    one = found.posterior[f"{name}.baseline.rate"].sel({f"{name}.stratum": "b"})
    np.testing.assert_array_equal(one, draws[f"{ODD}.baseline.rate"][..., 1])
    model = jf.Model(**JOINT)
    expected = model.log_likelihood({key: values[1, 3] for key, values in draws.items()})
    np.testing.assert_allclose(found.log_likelihood["outcome"][1, 3], expected)
    backwards = {
        key: values.isel({dim: slice(None, None, -1) for dim in values.dims[2:]})
        for key, values in found.posterior.data_vars.items()
    }
    for key, values in model.from_draws(backwards).draws.items():
        np.testing.assert_allclose(values, draws[key], rtol=1e-8)


class OwnWeibull(jf.baseline.Weibull):
    pass


def test_one_outcomes_own_baseline_and_prior_are_asked_for(tmp_path):
    priors = {f"{ODD}.loading": dist.TruncatedNormal(1.0, 1.0, low=0.0)}
    fit = fit_of(JOINT | {"baseline": {ODD: OwnWeibull()}, "priors": priors})
    with pytest.warns(jf.JfrailWarning, match=r"baseline=\{'CV/other 1.5%': \.\.\.\}"):
        assert_same_draws(copy_of(fit, tmp_path), fit)
    for baseline in ({ODD: OwnWeibull()}, OwnWeibull()):
        assert repr(jf.load(tmp_path / "fit.nc", baseline=baseline, priors=priors)) == repr(fit)
    with pytest.raises(jf.ModelError, match="holds its own baseline for relapse"):
        jf.load(tmp_path / "fit.nc", baseline={"relapse": OwnWeibull()})


def test_a_checkpoint_tells_joint_models_apart():
    changes = [
        {},
        {"terminal": None},
        {"priors": {f"{ODD}.loading": 0}},
        {"priors": {f"{ODD}.loading": 0.5}},
        {"priors": {f"{ODD}.coef": "Normal(0, 1)"}},
        {"priors": {"relapse.coef": "Normal(0, 1)"}},
        {"baseline": {ODD: "gompertz"}},
        {"data": ROWS.assign(death=ROWS.death * (ROWS.id > 1))},
        {"formula": FORMULAS | {"relapse": FORMULAS["relapse"].replace("Surv", "Gaps")}},
    ]
    found = [fingerprint(jf.Model(**JOINT | own)._model, Options(2, 20)) for own in changes]
    assert len(set(found)) == len(found)
