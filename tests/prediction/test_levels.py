"""The tables of normal effects, and of each level's part in the variance."""

import numpy as np
import pytest
from prediction.known_fits import WEIBULL, known_fit
from prediction.level_fits import CENTRE, COVARIANCE, LEVELS, WARD, level_fit
from scipy import stats

import jfrail as jf


def test_effects_summarise_each_level_and_term_under_its_own_label():
    shifts = np.random.default_rng(0).exponential(size=40)
    fit = level_fit([{"effects.centre.values": CENTRE * shift} for shift in shifts])
    table = fit.effects(level=0.8)
    assert list(table) == ["group", "level", "term", "mean", "sd", "low", "high"]
    assert table["level"].tolist() == [10, 10, 20, 20, 30, 30, "east", "west"]
    assert type(table["level"][0]) is int
    assert table["term"].tolist() == ["intercept", "x"] * 3 + ["intercept"] * 2
    np.testing.assert_allclose(table["mean"], [*CENTRE.ravel() * shifts.mean(), *WARD.ravel()])
    np.testing.assert_allclose(table["sd"][:6], abs(CENTRE.ravel()) * shifts.std(ddof=1))
    ordered = np.sort(shifts * CENTRE[0, 0])
    first = np.argmin(ordered[32:] - ordered[:8])
    np.testing.assert_allclose(table.loc[0, ["low", "high"]].tolist(), ordered[[first, first + 32]])


def test_a_model_without_normal_effects_points_to_its_frailties():
    with pytest.raises(jf.ModelError, match=r"no normal effects.*frailties\(\)"):
        known_fit(WEIBULL | {"frailty.variance": 0.5}).effects()


def test_each_level_has_its_variance_share_and_median_hazard_ratio():
    table = level_fit().dependence()
    rng, x = np.random.default_rng(1), LEVELS["x"].to_numpy()
    effects = rng.multivariate_normal([0, 0], COVARIANCE, 10**6)
    logs = {
        "centre": effects[:, 0] + effects[:, 1] * rng.choice(x, 10**6),
        "ward": rng.normal(0, 0.4, 10**6),
        "frailty": np.log(rng.gamma(2, 0.5, 10**6)),
    }
    total = sum(values.var() for values in logs.values())
    mean = table["mean"]
    for name, values in logs.items():
        assert mean[f"log_hazard_variance[{name}]"] == pytest.approx(values.var(), rel=0.01)
        assert mean[f"variance_share[{name}]"] == pytest.approx(values.var() / total, rel=0.01)
    gap = np.median(abs(np.diff(logs["ward"])))
    assert mean["median_hazard_ratio[ward]"] == pytest.approx(np.exp(gap), rel=0.003)
    # The ratio of two gammas has Fisher's law.
    assert mean["median_hazard_ratio[frailty]"] == pytest.approx(stats.f(4, 4).ppf(0.75), rel=1e-3)
    assert table.loc["kendall_tau", "meaning"].endswith("given the normal effects")


def test_a_family_without_a_density_takes_its_median_hazard_ratio_from_draws():
    fit = level_fit(frailty="positive_stable", own={"frailty.alpha": 0.5}, repeat=100)
    # At this index W is 1 / (2 Z²), so the ratio of two is a squared Cauchy variate.
    expected = 2 * np.log(np.tan(3 * np.pi / 8))
    found = np.log(fit.dependence().loc["median_hazard_ratio[frailty]", "mean"])
    assert found == pytest.approx(expected, rel=0.01)


def test_with_no_frailty_its_measures_are_left_out():
    table = level_fit(frailty=None).dependence()
    assert [name.partition("[")[2] for name in table.index] == ["centre]"] * 3 + ["ward]"] * 3
    assert table["mean"].filter(like="share").sum() == pytest.approx(1)
