"""Each cluster's frailty, and the measures of dependence."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from prediction.known_fits import PAIRS, WEIBULL, known_fit, weibull_exposure
from scipy import special, stats

DRAWS, SIZE = 2000, 400_000
INTERVALS = pd.DataFrame(
    {
        "id": [1, 1, 1, 2, 2, 3],
        "x": [0.0, 1, 1, 0, 1, 0],
        "left": [0.0, 1.0, 0.5, 1.0, 0.7, 2.0],
        "right": [6.0, 1.2, np.inf, 9.0, 0.7, np.inf],
    }
)


def assert_holds(share, level=0.95):
    assert_allclose(share, level, atol=4.5 * np.sqrt(level * (1 - level) / DRAWS))


def test_gamma_frailties_mix_the_conjugate_law_over_draws():
    variances = np.array([[0.3], [1.5]])
    fit = known_fit([WEIBULL | {"frailty.variance": v} for v in variances[:, 0]], repeat=DRAWS // 2)
    sums = PAIRS.assign(s=weibull_exposure(PAIRS.x, PAIRS.time)).groupby("id").sum()
    shape, rate = (1 / variances + sums[name].to_numpy() for name in ("status", "s"))
    law, table = stats.gamma(shape, scale=1 / rate), fit.frailties()
    assert table["cluster"].tolist() == list("abcd")
    assert table["events"].tolist() == [2, 0, 2, 1]
    assert_allclose(table["mean"], law.mean().mean(axis=0))
    assert_holds(np.mean(law.cdf(table["high"]) - law.cdf(table["low"]), axis=0))
    pd.testing.assert_frame_equal(fit.frailties(), table, check_exact=True)


@pytest.mark.parametrize(
    ("frailty", "own", "prior"),
    [
        ("gamma", {"frailty.variance": 1.0}, lambda rng: rng.exponential(size=SIZE)),
        ("positive_stable", {"frailty.alpha": 0.5}, lambda rng: 0.5 / rng.normal(size=SIZE) ** 2),
        (
            "compound_poisson",
            {"frailty.rho": 1.2, "frailty.shape": 2.0},
            lambda rng: rng.gamma(2 * rng.poisson(1.2, SIZE), 1 / 2.4),
        ),
    ],
)
@pytest.mark.optimised
def test_frailties_of_interval_censored_clusters(frailty, own, prior):
    formula = "Interval(left, right) ~ x + cluster(id)"
    fit = known_fit(WEIBULL | own, INTERVALS, formula, DRAWS, frailty=frailty)
    table, w = fit.frailties(level=0.6).set_index("cluster"), prior(np.random.default_rng(1))
    for cluster, rows in INTERVALS.groupby("id"):
        weight = np.ones(SIZE)
        for row in rows.itertuples():
            weight *= np.exp(-w * weibull_exposure(row.x, row.left))
            if row.left == row.right:
                weight *= w
            elif row.right < np.inf:
                weight *= -np.expm1(-w * np.diff(weibull_exposure(row.x, [row.left, row.right])))
        weight /= weight.sum()
        found, mean = table.loc[cluster], weight @ w
        assert abs(found["mean"] - mean) < 4.5 * np.sqrt(weight**2 @ (w - mean) ** 2)
        zero = weight @ (w == 0)
        assert_holds(weight @ ((found.low <= w) & (w <= found.high)), max(0.6, zero))
        assert_holds(found.get("non_susceptible", 0.0), zero)


def test_frailties_under_an_additive_link():
    fit = known_fit(WEIBULL | {"frailty.variance": 1.0}, repeat=DRAWS, link="additive")
    found = fit.frailties().iloc[3]
    # Cluster d has an event at x = 0, and x adds a hazard that says nothing of W.
    law = stats.gamma(2, scale=1 / (1 + weibull_exposure(0, [1.6, 2.2]).sum()))
    assert found["mean"] == pytest.approx(law.mean(), rel=1e-6)
    assert_holds(law.cdf(found.high) - law.cdf(found.low))


def test_without_frailty_every_cluster_has_one():
    table = known_fit(WEIBULL, frailty="none").frailties()
    assert (table[["mean", "low", "high"]] == 1).all(axis=None)


def test_dependence_lists_only_what_exists():
    def means(frailty, **own):
        params = WEIBULL | {f"frailty.{name}": value for name, value in own.items()}
        return known_fit(params, frailty=frailty).dependence()["mean"].to_dict()

    spread = special.polygamma(1, 2)
    assert means("gamma", variance=0.5) == pytest.approx(
        {
            "variance": 0.5,
            "kendall_tau": 0.2,
            "log_time_correlation": spread / (spread + np.pi**2 / 6),
        }
    )
    assert means("positive_stable", alpha=0.7) == pytest.approx(
        {"kendall_tau": 0.3, "log_time_correlation": 1 - 0.7**2}
    )
    compound = means("compound_poisson", rho=1.2, shape=2.0)
    assert list(compound) == ["variance", "kendall_tau", "non_susceptible"]
    assert compound["non_susceptible"] == pytest.approx(np.exp(-1.2))


def test_a_measure_says_at_how_many_draws_it_exists():
    draws = [WEIBULL | {"frailty.variance": 0.5, "frailty.power": p} for p in (-0.5, 0.3, 0.5, 0.6)]
    table = known_fit(draws, frailty="pvf").dependence()
    assert table["exists"].to_dict() == {
        "variance": 1,
        "kendall_tau": 1,
        "log_time_correlation": 0.75,
        "non_susceptible": 1,
    }


def test_the_cross_ratio_of_stable_frailty_falls_from_infinity():
    fit = known_fit(WEIBULL | {"frailty.alpha": 0.7}, frailty="positive_stable")
    times = np.array([0.5, 4.0])
    table = fit.cross_ratio([0, *times], {"x": 1})
    expected = 1 + 0.3 / (0.7 * (2 * weibull_exposure(1, times)) ** 0.7)
    assert_allclose(table["mean"], [np.inf, *expected])
