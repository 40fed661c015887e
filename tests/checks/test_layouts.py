"""The checks hold where events shape the rows. experiments/model_checks.py is the long version."""

import numpy as np
import pandas as pd
import pytest
from checks.layouts import LAYOUTS, TRUTH, made
from numpy.testing import assert_allclose
from prediction.known_fits import known_fit
from scipy import stats
from support import Z

import jfrail as jf

GROUPS = 15


def at_truth(layout, data, repeat=40):
    formula, parts = LAYOUTS[layout]
    later = {"baseline.rate": [0.5, 1.0], "baseline.shape": [1.3, 1.3]}
    truth = TRUTH | later if layout == "event_strata" else TRUTH
    return known_fit(truth, data, formula, repeat, **parts)


def inside(curves):
    return curves["observed"].between(curves["observed_low"], curves["observed_high"])


@pytest.mark.parametrize("layout", ["gap_times", "event_strata", "counts"])
@pytest.mark.optimised
def test_at_the_truth_p_values_are_uniform_and_the_limits_hold(layout):
    data = made(layout, 0, events=45 * GROUPS).assign(group=lambda d: d["id"] % GROUPS)
    fit = at_truth(layout, data)
    p_values = fit.goodness_of_fit(by="group")["p_value"]
    assert stats.kstest(p_values, "uniform").pvalue > 0.001
    curves = fit.fitted_curves(by="group")
    shares = inside(curves).groupby(curves["group"]).mean()
    assert shares.mean() > 0.95 - Z * shares.sem()
    if layout != "counts":
        table = fit.residuals()
        events, exposure = (
            table["events"][table["cox_snell"] < 0.5],
            table["cox_snell"].clip(0, 0.5),
        )
        assert abs(events.sum() - exposure.sum()) < Z * np.sqrt(exposure.sum())


@pytest.mark.optimised
def test_fitted_gap_times_pass_and_a_wrong_baseline_does_not():
    formula, data = LAYOUTS["gap_times"][0], made("gap_times", 0)
    # Where the clock runs four times slower, the hazard is four times higher.
    humped = data.assign(time=np.interp(data["time"], [0, 0.4, 0.8, 3], [0, 0.4, 0.5, 2.7]))
    right, wrong = (jf.fit(formula, each, chains=1, draws=2000) for each in (data, humped))
    test = right.goodness_of_fit().iloc[0]
    assert test["p_value"] > 0.001
    # A Weibull's rate and shape take about two of the five degrees of freedom, and frailty some.
    assert 2 < test["df_left"] < 3.5
    assert wrong.goodness_of_fit()["p_value"].item() < 0.001
    assert inside(wrong.fitted_curves()).mean() < 0.8
    with pytest.warns(jf.JfrailWarning, match="look like gap times.*goodness_of_fit"):
        right.predictive_coverage()
    with pytest.warns(jf.JfrailWarning, match="more breaks"):
        assert np.isnan(right.goodness_of_fit([1.0])["p_value"].item())


@pytest.mark.optimised
def test_the_curve_of_gap_times_by_hand():
    data = made("gap_times", 1, events=30)
    curves, exposure = at_truth("gap_times", data).fitted_curves(), np.exp(0.5 * data["x"]) * 0.5
    sums = (
        data.assign(s=exposure * data["time"] ** 1.3).groupby("id")[["event", "s"]].transform("sum")
    )
    rate = exposure * (1 + sums["event"]) / (1 + sums["s"])
    means = [rate[data["time"] >= t].mean() for t in curves["time"][1:]]
    assert_allclose(curves["mean"][1:], np.exp(-np.cumsum(means * np.diff(curves["time"] ** 1.3))))


@pytest.mark.filterwarnings("ignore:.*the p-value is rough")
@pytest.mark.parametrize("one_visit", [False, True])
@pytest.mark.optimised
def test_p_values_of_interval_censored_times_are_uniform_at_the_truth(one_visit):
    rng, groups, rows = np.random.default_rng(0), 300, 60_000
    time, step = (rng.exponential(size=rows) / 0.5) ** (1 / 1.3), rng.uniform(0.2, 0.5, rows)
    step = rng.uniform(0.2, 2.5, rows) if one_visit else step
    last = step if one_visit else 1.5 // step * step
    left = np.minimum(time // step * step, last)
    data = pd.DataFrame({"left": left, "right": np.where(time < last, left + step, np.inf)})
    data["group"] = np.arange(rows) % groups
    truth = {"baseline.rate": 0.5, "baseline.shape": 1.3}
    fit = known_fit(truth, data, "Interval(left, right) ~ 1", 2, frailty="none")
    p_values = fit.goodness_of_fit(by="group")["p_value"]
    for level in (0.01, 0.05, 0.5):
        assert stats.binomtest(int((p_values < level).sum()), groups, level).pvalue > 0.001
    wrong = known_fit(
        truth | {"baseline.shape": 1.0}, data[:2000], "Interval(left, right) ~ 1", 2, frailty="none"
    )
    assert wrong.goodness_of_fit()["p_value"].item() < 0.001
