"""Checks at the true parameters of simulated data must pass, and at wrong ones must fail."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from prediction.known_fits import PAIRS, WEIBULL, known_fit, weibull_exposure
from scipy import integrate, stats

from jfrail.core.errors import DataError, JfrailWarning, ModelError

TRUTH = WEIBULL | {"frailty.variance": 1.0}
ENTRY = "Surv(time, status) ~ x + entry(entry) + cluster(id)"


def pairs(seed, clusters, latest_entry=0.0):
    """Pairs that both survived to entry. Those with the higher risk are censored sooner."""
    rng, shape = np.random.default_rng(seed), (clusters, 2)
    x, entry = rng.integers(0, 2, shape) * 2.0, latest_entry * rng.uniform(-0.5, 1, shape).clip(0)
    rate = rng.exponential(size=(clusters, 1)) * weibull_exposure(x, 1)
    time = (rng.exponential(size=shape) / rate) ** (1 / 1.4)
    end = entry + rng.uniform(0, 6 - 2 * x)
    columns = {"x": x, "entry": entry, "time": np.minimum(time, end), "status": time < end}
    columns |= dict(zip(("id", "member"), np.indices(shape), strict=True))
    kept = (time > entry).all(axis=1)
    return pd.DataFrame({name: values[kept].ravel() for name, values in columns.items()})


def visits(seed, subjects):
    """Counts between visits at 0, 1, 2 and 3, from subjects of whom some leave early."""
    rng = np.random.default_rng(seed)
    x, w = rng.integers(0, 2, subjects) * 2.0, rng.exponential(size=subjects)
    table = pd.DataFrame({"id": np.arange(subjects), "x": x, "w": w})
    table = table.merge(pd.DataFrame({"start": [0.0, 1, 2], "stop": [1.0, 2, 3]}), how="cross")
    gain = weibull_exposure(table.x, table.stop) - weibull_exposure(table.x, table.start)
    table["n"] = rng.poisson(table.w * gain)
    return table[(table.stop < 3) | (table.x == 0) | (table.id % 3 == 0)]


def largest_gap(curves):
    return (curves["observed"] - curves["mean"])[curves["at_risk"] > 300].abs().max()


# Kolmogorov's 99.9% point for 2,000 independent times; the tests below have more clusters.
GAP = 1.95 / np.sqrt(2000)


@pytest.fixture(scope="module")
def entered():
    return pairs(1, 6000, latest_entry=2.0)


def test_the_curve_follows_kaplan_meier_under_entry_and_uneven_censoring(entered):
    curves = known_fit(TRUTH, entered, ENTRY).fitted_curves()
    assert largest_gap(curves) < GAP
    assert curves.loc[0, ["time", "observed", "mean"]].tolist() == [0, 1, 1]
    wrong = known_fit(TRUTH | {"baseline.rate": 0.45}, entered, ENTRY)
    assert largest_gap(wrong.fitted_curves()) > GAP


def test_a_group_with_one_profile_has_that_profiles_survival():
    curves = known_fit(TRUTH).fitted_curves(by="x")
    assert curves["group"].unique().tolist() == [0, 1, 2]
    assert_allclose(curves["mean"], 1 / (1 + weibull_exposure(curves["group"], curves["time"])))


def test_the_curve_follows_turnbull():
    rng, step = np.random.default_rng(3), np.tile([0.5, 0.75], 2000)
    time = (rng.exponential(size=4000) / rng.exponential(0.3, 4000)) ** (1 / 1.4)
    left = np.minimum(time // step * step, 3)
    data = pd.DataFrame({"left": left, "right": np.where(time > 3, np.inf, left + step)})
    params = {key: value for key, value in TRUTH.items() if key != "coef"}
    curves = known_fit(params, data, "Interval(left, right) ~ 1").fitted_curves()
    assert_allclose(curves["mean"], 1 / (1 + weibull_exposure(0, curves["time"])))
    assert largest_gap(curves) < GAP


def test_mean_counts_follow_the_subjects_still_in_the_study():
    data = visits(4, 400)
    fit = known_fit(TRUTH, data, "Counts(start, stop, n) ~ x + cluster(id)")
    gain = weibull_exposure(data.x, data.stop) - weibull_exposure(data.x, data.start)
    expected = data.assign(gain=gain).groupby("stop")[["n", "gain"]].mean().cumsum()
    curves = fit.fitted_curves()
    assert_allclose(curves[["observed", "mean"]][1:], expected)
    assert set(curves["kind"]) == {"recurrences"}


def test_a_frailty_with_no_mean_is_taken_from_each_cluster():
    data, formula = visits(5, 20), "Counts(start, stop, n) ~ x + cluster(id)"
    fit = known_fit(WEIBULL | {"frailty.alpha": 0.6}, data, formula, frailty="positive_stable")
    curves = fit.fitted_curves()
    assert set(curves["frailty"]) == {"cluster"}
    expected = fit.residuals().groupby("time")["expected"].mean().cumsum()
    assert_allclose(curves["mean"][1:], expected)


def test_split_rows_are_one_history():
    first = PAIRS.assign(start=0.0, time=0.1, status=0)
    data, formula = pd.concat([first, PAIRS.assign(start=0.1)]), "Surv(start, time, status) ~ x"
    fit = known_fit(TRUTH, data, formula + " + cluster(id)")
    curves, whole = fit.fitted_curves().drop(index=1), known_fit(TRUTH).fitted_curves()
    assert_allclose(curves["observed"], whole["observed"])
    assert curves.loc[0, ["kind", "frailty"]].tolist() == ["survival", "cluster"]


def test_residuals_by_hand():
    table, exposure = known_fit(TRUTH).residuals(), weibull_exposure(PAIRS.x, PAIRS.time)
    sums = PAIRS.assign(s=exposure).groupby("id")[["status", "s"]].transform("sum")
    assert_allclose(table["martingale"], PAIRS.status - exposure * (1 + sums.status) / (1 + sums.s))
    assert_allclose(table["cox_snell"], np.log1p(exposure))
    assert table["cluster"].tolist() == PAIRS.id.tolist()


def test_residuals_are_calibrated_under_entry(entered):
    table = known_fit(TRUTH, entered, ENTRY).residuals()
    for residual in (table["martingale"], table["events"] - table["cox_snell"]):
        by_cluster = residual.groupby(table["cluster"]).sum()
        assert abs(by_cluster.mean()) < 4 * by_cluster.sem()
    censored = stats.CensoredData.right_censored(table["cox_snell"], table["events"] == 0)
    at = np.array([0.1, 0.5, 1.0])
    assert_allclose(stats.ecdf(censored).sf.evaluate(at), np.exp(-at), atol=GAP)


def test_an_interval_is_charged_the_hazard_up_to_its_event():
    data = pd.DataFrame({"x": [0.0, 1, 1], "left": [1.0, 2.0, 1.0], "right": [3.0, np.inf, 1.0]})
    fit = known_fit(WEIBULL, data, "Interval(left, right) ~ x", frailty="none")
    low, high = weibull_exposure(0, [1.0, 3.0])
    mean = integrate.quad(lambda h: h * np.exp(-h), low, high)[0] / (np.exp(-low) - np.exp(-high))
    table = fit.residuals()
    assert table["martingale"][0] == pytest.approx(1 - mean)
    assert_allclose(table["cox_snell_upper"], [high, np.inf, weibull_exposure(1, 1.0)])
    with pytest.raises(ModelError, match="interval"):
        fit.fitted_counts()
    assert fit.fitted_curves()["observed_low"].isna().all()


def test_fitted_counts_add_up_the_members_at_risk():
    draws = 2000
    table = known_fit(TRUTH, repeat=draws).fitted_counts().query("cluster == 'a'")
    assert table[["time", "observed"]].to_numpy().tolist() == [[0, 0], [0.4, 1], [1.1, 2]]
    exposure = weibull_exposure(0, [0, 0.4, 0.4]) + weibull_exposure(1, [0, 0.4, 1.1])
    law = stats.gamma(3, scale=1 / (1 + exposure[-1]))
    assert_allclose(table["mean"], law.mean() * exposure)
    held = np.diff(law.cdf(table[["low", "high"]][1:] / exposure[1:, None]))
    assert_allclose(held, 0.95, atol=4.5 * np.sqrt(0.95 * 0.05 / draws))


def test_without_censoring_the_statistic_is_the_multinomial_one():
    time = np.random.default_rng(6).exponential(size=100)
    fit = known_fit(
        {"baseline.rate": 1.2},
        pd.DataFrame({"time": time, "status": 1}),
        "Surv(time, status) ~ 1",
        frailty="none",
        baseline="exponential",
    )
    edges, law = [0, 0.3, 0.8, 1.5, np.inf], stats.expon(scale=1 / 1.2)
    observed, expected = np.histogram(time, edges)[0], 100 * np.diff(law.cdf(edges))
    row = fit.goodness_of_fit(edges[1:-1]).iloc[0]
    assert_allclose(
        [row.statistic, row.p_value], stats.power_divergence(observed, expected, lambda_=0)
    )
    assert row.p_value_low == pytest.approx(stats.chi2.sf(row.statistic, 2))
    assert row.ks_distance == pytest.approx(stats.kstest(time, law.cdf).statistic)


@pytest.mark.optimised
def test_p_values_are_uniform_at_the_truth_and_small_away_from_it(entered):
    data = entered.assign(group=entered.id % 20 * 2 + entered.member)
    table = known_fit(TRUTH, data, ENTRY).goodness_of_fit([0.7, 1.4, 2.2], by="group")
    assert stats.kstest(table["p_value"], "uniform").pvalue > 0.001
    wrong = known_fit(TRUTH | {"baseline.shape": 1.1}, data, ENTRY)
    assert wrong.goodness_of_fit(by="member")["p_value"].max() < 1e-4


def test_sorting_rows_by_their_outcome_draws_a_warning():
    fit = known_fit(TRUTH)
    with pytest.warns(JfrailWarning, match="'status' is part of the outcome"):
        fit.fitted_curves(by="status")
    with pytest.warns(JfrailWarning, match="'time' is part of the outcome"):
        fit.plot.residuals(against="time")


def test_the_test_refuses_too_little():
    fit = known_fit(TRUTH)
    with pytest.raises(DataError, match="has 5 events"):
        fit.goodness_of_fit()
    with pytest.raises(ModelError, match="must increase"):
        fit.goodness_of_fit([2, 1])
    with pytest.raises(ModelError, match="No break lies within"):
        fit.goodness_of_fit([100])
    with pytest.raises(DataError, match="no column 'arm'"):
        fit.fitted_curves(by="arm")
