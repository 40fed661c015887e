"""The checks of several outcomes and of gaps. experiments/joint_checks.py is the long version."""

import numpy as np
import pytest
from checks.joint_layouts import COEF, LAYOUTS, LOADING, RATES, SHAPE, at_truth, fit_at, made, truth
from numpy.testing import assert_allclose
from scipy import stats

from jfrail.core.errors import DataError, JfrailWarning, ModelError
from jfrail.model.view import FitView


def exposure(rows, name):
    return RATES[name] * np.exp(COEF * rows["x"]) * (rows["stop"] ** SHAPE - rows["start"] ** SHAPE)


def test_a_rows_expected_events_use_every_outcome_and_the_loading():
    data, table = made("recurrences", 0, 400), at_truth("recurrences").residuals()
    sums = data.assign(a=exposure(data, "event"), b=exposure(data, "death")).groupby("id").sum()
    log_w = np.linspace(-25, 4, 4001)[:, None]
    weight = np.exp(
        (1 + sums["event"].values + LOADING * sums["death"].values) * log_w
        - (1 + sums["a"].values) * np.exp(log_w)
        - sums["b"].values * np.exp(LOADING * log_w)
    )
    for name, power, total in (("event", 1, sums["a"]), ("death", LOADING, sums["b"])):
        mean, square = ((weight * np.exp(k * power * log_w)).sum(0) / weight.sum(0) for k in (1, 2))
        found = table[table["outcome"] == name].groupby("cluster")["expected"].sum()
        scores = (found / total.values - mean) / np.sqrt((square - mean**2) / 200)
        assert abs(scores.mean()) < 4 / np.sqrt(400)
        assert np.sum(scores**2) < stats.chi2.isf(1e-4, 400)


@pytest.mark.parametrize("layout", LAYOUTS)
def test_the_true_models_curves_are_within_their_limits(layout):
    """The level allows for about 500 comparisons."""
    table = at_truth(layout).fitted_curves(level=1 - 1e-5)
    table = table[table["time"] < 2.5]
    assert table["observed"].between(table["observed_low"], table["observed_high"]).all()
    totals = table[table["kind"] == "state"].groupby("time")[["observed", "mean"]].sum()
    assert_allclose(totals, 1)


def test_curves_are_blank_while_a_state_before_them_has_nobody_at_risk():
    data, (formulas, options) = made("illness_death", 0, 400), LAYOUTS["illness_death"]
    # With short stays, the state empties and fills again.
    ill = data["after"]
    data["after"] = ill.assign(stop=np.minimum(ill["stop"], ill["start"] + 0.1))
    table = fit_at(truth("illness_death"), formulas, data, **options).fitted_curves()
    start, stop = data["after"][["start", "stop"]].to_numpy().T
    time = table[["time"]].to_numpy()
    is_empty = ~((start < time) & (time <= stop)).any(axis=1) & (time[:, 0] > start.min())
    follows = table["state"].isin(["ill", "dead"]) | table["outcome"].eq("after")
    assert is_empty.any()
    for column in ("mean", "low", "high", "observed_low", "observed_high"):
        assert table[column].isna().equals(follows & is_empty)
    assert table["observed"].notna().all()


def test_rows_are_grouped_by_the_recurrences_before_them():
    rows = FitView(at_truth("recurrences")).by_earlier_events("k").facts.whole.outcomes["death"]
    earlier = rows.table.groupby("id").cumcount().map({0: "0", 1: "1"}).fillna("2 or more")
    assert rows.table["k"].tolist() == earlier.tolist()


def test_a_small_group_is_told_how_to_merge():
    data = made("recurrences", 0, 400).assign(k=lambda rows: rows.groupby("id").cumcount())
    formulas, options = LAYOUTS["recurrences"]
    with pytest.raises(DataError, match=r"data\['k'\].clip\(upper=2\)"):
        fit_at(truth("recurrences"), formulas, data, **options).goodness_of_fit(by="k")


def test_a_wrong_hazard_leaves_the_limits():
    formulas, options = LAYOUTS["competing"]
    wrong = truth("competing") | {"death.baseline.rate": 2.5 * RATES["death"]}
    fit = fit_at(wrong, formulas, made("competing", 0, 400), **options)
    table = fit.fitted_curves(outcome="death", level=1 - 1e-5)
    assert (table["observed"] < table["observed_low"]).any()
    assert fit.goodness_of_fit(outcome="death")["p_value"].item() < 1e-5


def test_an_event_that_comes_once_competes_with_the_deaths_before_it():
    data, formulas = made("competing", 0, 400), LAYOUTS["competing"][0]
    formulas = {name: f"{text} + cluster(id)" for name, text in formulas.items()}
    later = data.assign(stop=data["stop"] + data["relapse"], death=data["death"] | data["relapse"])
    tables = {"relapse": data, "death": later}
    fit = fit_at(truth("competing"), formulas, tables, terminal="death", frailty="none")
    found, same = (x.fitted_curves(outcome="relapse") for x in (fit, at_truth("competing")))
    columns = ["time", "observed", "mean", "observed_low", "observed_high"]
    assert_allclose(found[columns], same[columns])


def test_an_outcome_that_cannot_be_checked_is_named():
    data = made("competing", 0, 400)
    data["death"] *= data["death"].cumsum() < 6
    fit = fit_at(truth("competing"), LAYOUTS["competing"][0], data, **LAYOUTS["competing"][1])
    with pytest.warns(JfrailWarning, match="'death' is left out"):
        assert fit.goodness_of_fit()["outcome"].tolist() == ["relapse"]
    with pytest.raises(ModelError, match="no outcome 'deaths'"):
        fit.residuals(outcome="deaths")


def test_gaps_are_checked_on_their_own_clock_and_counted_on_the_calendar():
    data = made("recurrences", 0, 30).assign(gap=lambda rows: rows["stop"] - rows["start"])
    params = {"coef": [COEF], "baseline.rate": 0.8, "baseline.shape": SHAPE, "frailty.variance": 1}
    fit, same = (
        fit_at(params, f"{response} ~ x + cluster(id)", data)
        for response in ("Gaps(start, stop, event)", "Surv(gap, event)")
    )
    curves, columns = fit.fitted_curves(), ["time", "observed", "mean", "observed_low"]
    assert_allclose(curves[columns], same.fitted_curves()[columns])
    assert set(curves["kind"]) == {"survival"}
    assert_allclose(fit.residuals()["time"], data["stop"])
    rows = data.assign(expected=same.residuals()["expected"])
    running = rows.groupby("id")[["event", "expected"]].cumsum()
    counts = fit.fitted_counts().query("time > 0")
    assert_allclose(counts[["time", "observed", "mean"]], np.column_stack([data["stop"], running]))
    assert "since the last event" in fit.plot.survival().axes[0].get_xlabel()
