"""The checks are conditional on each draw's normal effects. The hazards here are worked by hand."""

from itertools import pairwise

import numpy as np
import pandas as pd
import pytest
from plots.drawn import made_fit

import jfrail as jf
from jfrail.model.fit import posterior_of
from jfrail.posterior.checks.histories import warn_if_rows_follow_events

SLOPE = " ~ x + (1 + x | g)"
PARAMS = {
    "coef": [0.5],
    "baseline.rate": 0.6,
    "effects.g.sd": [1.0, 0.5],
    "effects.g.correlation": [0.2],
    "effects.g.values": [[1.0, -0.4], [-0.8, 0.3], [0.3, 0.6]],
}


def table(size):
    rng = np.random.default_rng(0)
    g, x, time = np.arange(size) % 3, rng.normal(size=size), rng.exponential(size=size)
    return pd.DataFrame({"g": g, "x": x, "time": time.clip(max=2), "event": time < 2})


def rates(fit, data):
    """Shaped (row, draw)."""
    draws = {name: value.reshape(-1, *value.shape[2:]) for name, value in fit.draws.items()}
    own, x = draws["effects.g.values"][:, data["g"]], data["x"].to_numpy()[None]
    return (
        draws["baseline.rate"][:, None] * np.exp(own[..., 0] + (draws["coef"] + own[..., 1]) * x)
    ).T


@pytest.fixture(scope="module")
def exact():
    data = table(90)
    fit = made_fit("Surv(time, event)" + SLOPE, data, PARAMS, draws=10, baseline="exponential")
    return fit, data, rates(fit, data)


def test_residuals_and_counts(exact):
    fit, data, rate = exact
    hazard, found = rate * data[["time"]].to_numpy(), fit.residuals()
    np.testing.assert_allclose(found["expected"], hazard.mean(axis=1))
    # A mean over the draws would vary less than an exponential does.
    assert np.isclose(hazard, found[["cox_snell"]], rtol=1e-9).any(axis=1).all()
    last = fit.fitted_counts().groupby("cluster").last()
    np.testing.assert_allclose(last["mean"], np.bincount(data["g"], hazard.mean(axis=1)))
    np.testing.assert_array_equal(last["observed"], data.groupby("g")["event"].sum())


@pytest.mark.filterwarnings("ignore:.*free to match")
def test_the_curve_and_the_test(exact):
    (fit, data, rate), time = exact, exact[1]["time"].to_numpy()
    curve = fit.fitted_curves()
    ends = curve["time"].to_numpy()
    gains = [(b - a) * rate[time >= b].mean(axis=0) for a, b in pairwise(ends)]
    np.testing.assert_allclose(curve["mean"][1:], np.exp(-np.cumsum(gains, axis=0)).mean(axis=1))
    assert set(curve["frailty"]) == {"cluster"}
    expected = np.diff([time.clip(max=end) @ rate.mean(axis=1) for end in (0, 0.5, 1.5)])
    observed = np.histogram(time[data["event"]], [0, 0.5, 1.5])[0]
    statistic = fit.goodness_of_fit([0.5, 1.5])["statistic"].item()
    assert statistic == pytest.approx(np.sum((observed - expected) ** 2 / expected))


@pytest.mark.parametrize("size", [30, 600], ids=["row by row", "on a grid"])
def test_the_curve_of_intervals_is_that_of_the_fitted_levels(size):
    data = table(size).assign(left=lambda own: np.floor(2 * own["time"]) / 2)
    data["right"] = np.where(data["event"], data["left"] + 0.5, np.inf)
    fit = made_fit("Interval(left, right)" + SLOPE, data, PARAMS, draws=10, baseline="exponential")
    curve = fit.fitted_curves()
    expected = [np.exp(-time * rates(fit, data)).mean() for time in curve["time"]]
    np.testing.assert_allclose(curve["mean"], expected, rtol=1e-6)


def test_gap_times_are_known_by_their_normal_effects():
    data = table(91).assign(event=lambda own: own.duplicated("g", keep="last"))
    fit = made_fit("Surv(time, event)" + SLOPE, data, PARAMS, draws=10, baseline="exponential")
    with pytest.warns(jf.JfrailWarning, match="look like gap times"):
        warn_if_rows_follow_events(posterior_of(fit).bound, "the check")
