"""Predictions against event times simulated in plain NumPy."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from prediction.known_fits import PAIRS, WEIBULL, known_fit, weibull_exposure, weibull_hazard
from scipy import integrate, stats

import jfrail as jf
from jfrail.posterior.prediction import predictor

SIZE = 200_000
FAMILIES = {
    "inverse_gaussian": ({"variance": 1.5}, lambda rng: rng.wald(1, 1 / 1.5, SIZE)),
    "positive_stable": ({"alpha": 0.5}, lambda rng: 0.5 / rng.normal(size=SIZE) ** 2),
    "compound_poisson": (
        {"rho": 1.2, "shape": 2.0},
        lambda rng: rng.gamma(2 * rng.poisson(1.2, SIZE), 1 / 2.4),
    ),
    "lognormal": ({"sigma": 1.1}, lambda rng: rng.lognormal(0, 1.1, SIZE)),
}


def family_fit(name):
    own = {f"frailty.{key}": value for key, value in FAMILIES[name][0].items()}
    return known_fit(WEIBULL | own, frailty=name)


def assert_is_mean(table, sample, weight=None):
    """Within 4.5 standard errors of a weighted mean; `sample` is shaped (row of table, draw)."""
    sample = np.atleast_2d(sample)
    weight = np.ones(sample.shape[1]) if weight is None else weight
    weight = weight / weight.sum()
    mean = sample @ weight
    error = np.sqrt((sample - mean[:, None]) ** 2 @ weight**2)
    assert np.all(np.abs(table["mean"] - mean) <= 4.5 * error), (table["mean"], mean, error)


def assert_describes(fit, row, times, frailty="marginal", weight=None, given=0.3):
    """The survival, restricted mean and lower quartile of simulated times."""
    weight = (times > given) * (1.0 if weight is None else weight)
    at = np.array([0.8, 2.5])

    def predict(kind, points):
        return fit.predict(row, points, kind, frailty, given=given)

    assert_is_mean(predict("survival", at), times > at[:, None], weight)
    assert_is_mean(predict("restricted_mean", at), np.minimum(times, at[:, None]) - given, weight)
    assert_is_mean({"mean": 0.25}, times <= predict("quantile", 0.25)["mean"][0], weight)


def weibull_times(rng, w, x):
    with np.errstate(divide="ignore"):
        return (rng.exponential(size=SIZE) / (w * weibull_exposure(x, 1))) ** (1 / 1.4)


def times_from_steps(rng, edges, levels):
    """Event times under hazards `levels[piece]`, each an array over subjects."""
    left, times = rng.exponential(size=SIZE), np.zeros(SIZE)
    for width, level in zip(np.diff([0, *edges, np.inf]), levels, strict=True):
        with np.errstate(divide="ignore", invalid="ignore"):
            times += np.where(left > 0, np.minimum(width, left / level), 0)
            left = left - width * level
    return times


@pytest.mark.parametrize("name", FAMILIES)
def test_new_subjects_of_each_family(name):
    rng = np.random.default_rng(1)
    assert_describes(family_fit(name), {"x": 1}, weibull_times(rng, FAMILIES[name][1](rng), 1))


def test_a_known_cluster_and_a_pair_under_compound_frailty():
    rng, fit = np.random.default_rng(2), family_fit("compound_poisson")
    w, own = FAMILIES["compound_poisson"][1](rng), PAIRS[PAIRS.id == "d"]
    likelihood = w * np.exp(-w * weibull_exposure(own.x, own.time).sum())
    first, second = weibull_times(rng, w, 0), weibull_times(rng, w, 2)
    table = fit.predict({"x": 0, "id": "d"}, 2.0, frailty="cluster")
    assert_is_mean(table, first > 2, likelihood)
    assert_is_mean(fit.joint_survival({"x": [0, 2]}, 2.0, 1.0), (first > 2) & (second > 1))


def test_a_quantile_that_is_never_reached_is_infinite():
    susceptible = 1 - np.exp(-1.2)
    table = family_fit("compound_poisson").predict(
        {"x": 0}, [susceptible - 1e-4, susceptible + 1e-4], "quantile"
    )
    assert np.isinf(table[["mean", "low", "high"]]).sum(axis=1).tolist() == [0, 3]
    fading = {"coef": [0.0], "baseline.rate": 1.0, "baseline.growth": -1.0}
    fit = known_fit(fading, frailty="none", baseline="gompertz")
    table = fit.predict({"x": 0}, [0.5, 0.7], "quantile")
    assert_allclose(table["mean"], [-np.log1p(np.log(0.5)), np.inf])


def test_recurrences_follow_the_frailtys_mean():
    table = family_fit("positive_stable").predict({"x": 1}, [0.0, 1.0], "recurrences")
    assert table["mean"].tolist() == [0, np.inf]
    table = family_fit("lognormal").predict({"x": 1}, 2.0, "recurrences")
    assert_allclose(table["mean"], np.exp(1.1**2 / 2) * weibull_exposure(1, 2.0))


def test_stable_frailty_keeps_hazards_proportional():
    fit = family_fit("positive_stable")
    assert_allclose(fit.contrast({"x": 1}, {"x": 0}, [0, 1, 9])["mean"], np.exp(0.5 * 0.5))
    # The marginal hazard is Weibull with shape 0.7, though the baseline's starts from 0.
    assert fit.predict({"x": 1}, 0, "hazard")["mean"][0] == np.inf


def test_change_points_with_strata_and_an_offset():
    draws = [
        {
            "coef": [0.5],
            "frailty.variance": 0.8,
            "baseline.count": [1, 2],
            "baseline.locations": [[1.0, np.nan], [0.5, late]],
            "baseline.hazard": [[0.2, 0.4, np.nan], [0.1, 2.0, 0.05]],
        }
        for late in (0.9, 1.7)
    ]
    fit = known_fit(
        draws,
        PAIRS.assign(arm=["u", "v"] * 4, dose=0.0),
        "Surv(time, status) ~ x + strata(arm) + offset(dose) + cluster(id)",
        baseline=jf.baseline.ChangePoint(max_count=2, grid=None),
    )
    row = {"x": 1, "arm": "v", "dose": -0.2}

    def survival(t, late):
        exposure = np.diff(np.minimum(t, [0, 0.5, late, np.inf])) @ [0.1, 2.0, 0.05]
        return (1 + 0.8 * np.exp(0.3) * exposure) ** -1.25

    areas = [integrate.quad(survival, 0, 3, (t,), points=[0.5, t])[0] for t in (0.9, 1.7)]
    table = fit.predict(row, 3.0, "restricted_mean")
    assert_allclose(table[["low", "high"]].iloc[0], sorted(areas), rtol=1e-8)
    assert_allclose(fit.predict(row, 1.2)["mean"], (survival(1.2, 0.9) + survival(1.2, 1.7)) / 2)


class TestDynamicFrailty:
    KNOTS = (0.6, 1.5)

    @pytest.fixture
    def fit(self):
        params = {"coef": [0.5], "baseline.rate": 0.4, "frailty.variance": 0.6}
        frailty = jf.frailty.Dynamic(self.KNOTS)
        return known_fit(params, frailty=frailty, baseline="exponential")

    @pytest.fixture
    def paths(self):
        return np.random.default_rng(3).gamma(1 / 0.6, 0.6, (3, SIZE)).cumprod(axis=0)

    def test_new_subjects(self, fit, paths):
        rates = 0.4 * np.exp(0.5) * paths
        times = times_from_steps(np.random.default_rng(4), self.KNOTS, rates)
        assert_describes(fit, {"x": 1}, times)
        assert_is_mean(fit.predict({"x": 1}, 1.0, "hazard"), rates[1], 1.0 * (times > 1))

    def test_a_known_subject(self, fit, paths):
        # Cluster a has events at 0.4 with x = 0, and at 1.1 with x = 1.
        exposure = 0.4 * np.array([0.4 + 0.6 * np.exp(0.5), 0.5 * np.exp(0.5), 0])
        likelihood = paths[0] * paths[1] * np.exp(-exposure @ paths)
        table = fit.predict({"x": 0, "id": "a"}, 2.0, "recurrences", "cluster")
        assert_is_mean(table, 0.4 * np.array([0.6, 0.9, 0.5]) @ paths, likelihood)
        table = fit.frailties().query("cluster == 'a'")
        assert_is_mean(table, paths, likelihood)
        assert table[["period", "events"]].to_numpy().tolist() == [[1, 1], [2, 1], [3, 0]]

    def test_dependence_by_period(self, fit):
        table, variances = fit.dependence()["mean"], 1.6 ** np.arange(1, 4) - 1
        assert_allclose(table.iloc[:3], variances, rtol=1e-5)
        expected = np.sqrt(variances[0] / variances[2])
        assert table["correlation[1, 3]"] == pytest.approx(expected, rel=1e-5)


class TestBoxCox:
    LEVELS, KNOTS = np.array([0.5, 0.2, 0.9]), (0.6, 1.5)

    def fit(self, constraint="clip", data=PAIRS):
        return known_fit(
            {"coef": [-0.3], "baseline.hazard": self.LEVELS, "frailty.variance": 1.5},
            data,
            baseline=jf.baseline.Piecewise(self.KNOTS),
            link=jf.BoxCox(0.5, constraint),
        )

    def hazards(self, w, x):
        return np.maximum(np.sqrt(self.LEVELS[:, None] * w) - 0.15 * x, 0) ** 2

    def test_new_subjects_have_a_clipped_hazard(self):
        rng, fit = np.random.default_rng(5), self.fit()
        rates = self.hazards(rng.gamma(1 / 1.5, 1.5, SIZE), 2)
        times = times_from_steps(rng, self.KNOTS, rates)
        assert_describes(fit, {"x": 2}, times)
        assert_is_mean(fit.predict({"x": 2}, 2.0, "hazard"), rates[2], 1.0 * (times > 2))
        assert_is_mean(fit.predict({"x": 2}, 2.0, "recurrences"), [0.6, 0.9, 0.5] @ rates)
        fixed = fit.predict({"x": 2}, 2.0, "cumulative_hazard", 0.3)
        assert_allclose(fixed["mean"], [0.6, 0.9, 0.5] @ self.hazards(0.3, 2))

    def test_under_the_truncated_prior_a_new_subject_is_never_clipped(self):
        w = np.random.default_rng(7).gamma(1 / 1.5, 1.5, SIZE)
        rates = self.hazards(w, 2)
        table = self.fit("truncate").predict({"x": 2}, 0.5)
        assert_is_mean(table, np.exp(-0.5 * rates[0]), 1.0 * (rates > 0).all(axis=0))

    def test_a_known_cluster_under_the_truncated_prior(self, monkeypatch):
        # Cluster c leaves by 0.2, yet the lowest hazard of the whole study bounds its frailty.
        data = PAIRS.assign(time=[0.4, 1.1, 2.5, 3.0, 0.2, 0.1, 0.3, 0.2])
        monkeypatch.setattr(predictor, "_BLOCK_CLUSTERS", 2)
        w = np.random.default_rng(6).gamma(1 / 1.5, 1.5, SIZE)
        first, second = self.hazards(w, 2)[0], self.hazards(w, 1)[0]
        likelihood = first * second * np.exp(-0.2 * first - 0.1 * second) * (0.2 * w > 0.3**2)
        table = self.fit("truncate", data).predict({"x": 0, "id": "c"}, 0.5, frailty="cluster")
        assert_is_mean(table, np.exp(-0.25 * w), likelihood)

    def test_an_additive_hazard_on_a_smooth_baseline(self):
        fit = known_fit(WEIBULL | {"frailty.variance": 4.0}, link="additive")
        times = np.array([0.0, 0.1, 3.0, 30.0])
        spread = 1 + 4 * weibull_exposure(0, times)
        table = fit.predict({"x": 1}, times)
        assert_allclose(table["mean"], spread**-0.25 * np.exp(-0.5 * times), rtol=1e-5)
        table = fit.predict({"x": 1}, times, "hazard")
        assert_allclose(table["mean"], weibull_hazard(0, times) / spread + 0.5, rtol=1e-5)


def test_a_cluster_with_intervals_and_delayed_entry():
    data = pd.DataFrame(
        {
            "id": [1, 1, 2, 2],
            "x": [0.0, 1, 1, 0],
            "entry": [0.5, 0.2, 0.0, 0.0],
            "left": [1.0, 2.0, 0.0, 1.0],
            "right": [2.5, np.inf, 1.0, 1.0],
        }
    )
    formula = "Interval(left, right) ~ x + entry(entry) + cluster(id)"
    fit = known_fit(WEIBULL | {"frailty.variance": 1.0}, data, formula)

    def alive(exposure):
        """The chance of the cluster's data and of surviving so much more, for W ~ Exponential."""
        others = exposure + weibull_exposure(1, 2.0)
        return -np.diff(stats.lomax.sf(others + weibull_exposure(0, [1.0, 2.5]), 1))[0]

    table = fit.predict({"x": 1, "id": 1}, 1.5, frailty="cluster")
    assert_allclose(table["mean"], alive(weibull_exposure(1, 1.5)) / alive(0), rtol=1e-6)
