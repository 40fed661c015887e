"""Simulated times against closed forms written out here. Bounds are 4 standard errors."""

import jax
import numpy as np
import pandas as pd
import pytest
from scipy import integrate, stats

import jfrail as jf
from jfrail.core.compiling import program
from jfrail.density.evaluate import to_centred
from jfrail.density.simulation import Cohort

N = 10_000
WEIBULL = {"baseline.rate": 0.5, "baseline.shape": 1.5}
GAMMA = WEIBULL | {"frailty.variance": 0.8}


def weibull(t):
    return 0.5 * t**1.5


def gamma(s):
    return (1 + 0.8 * s) ** -1.25


def assert_share(flags, expected):
    assert abs(np.mean(flags) - expected) < 4 * np.sqrt(expected * (1 - expected) / len(flags))


def assert_mean(values, expected):
    assert abs(np.mean(values) - expected) < 4 * stats.sem(values)


def pairs(table):
    return table.time.to_numpy().reshape(-1, 2).T


@pytest.mark.parametrize(
    ("frailty", "params", "laplace", "tau"),
    [
        ("none", {}, lambda s: np.exp(-s), 0.0),
        ("gamma", {"frailty.variance": 0.8}, gamma, 0.8 / 2.8),
        ("positive_stable", {"frailty.alpha": 0.6}, lambda s: np.exp(-(s**0.6)), 0.4),
    ],
)
def test_marginal_survival_and_kendall_tau(frailty, params, laplace, tau):
    first, second = pairs(jf.simulate(WEIBULL | params, clusters=N, frailty=frailty))
    for t in (0.3, 1.0, 3.0):
        assert_share(first > t, laplace(weibull(t)))
        assert_share((first > t) & (second > 1), laplace(weibull(t) + weibull(1)))
    concordant = np.diff(first)[::2] * np.diff(second)[::2] > 0
    assert_share(concordant, (1 + tau) / 2)


def test_a_frailty_of_exactly_zero_never_fails():
    params = WEIBULL | {"frailty.rho": 1.2, "frailty.shape": 3.0}
    table = jf.simulate(params, clusters=N, frailty="compound_poisson", censoring=1e100)
    status = table.status.to_numpy().reshape(-1, 2)
    assert_share(status[:, 0] == 0, np.exp(-1.2))
    assert (status[:, 0] == status[:, 1]).all()
    with pytest.raises(jf.ModelError, match="never have the event"):
        jf.simulate(params, clusters=N, frailty="compound_poisson")


@pytest.mark.parametrize(
    ("baseline", "params", "cumulative"),
    [
        ("gompertz", {"rate": 0.8, "growth": -0.5}, lambda t: 1.6 * -np.expm1(-t / 2)),
        (
            "idb",
            {"slope": 0.4, "level": 1.0, "decay": 2.0},
            lambda t: 0.2 * t**2 + np.log1p(2 * t) / 2,
        ),
        ("changepoint", {"hazard": [1.0, 0.2], "locations": [1.0]}, lambda t: min(t, 0.8 + t / 5)),
        (jf.baseline.Piecewise([1.0]), {"hazard": [1.0, 0.2]}, lambda t: min(t, 0.8 + 0.2 * t)),
    ],
)
def test_baselines(baseline, params, cumulative):
    params = {f"baseline.{name}": value for name, value in params.items()}
    table = jf.simulate(params, clusters=N, baseline=baseline, frailty="none", censoring=9)
    for t in (0.3, 1.0, 3.0):
        assert_share(table.time > t, np.exp(-cumulative(t)))


def test_strata_offsets_and_uncentred_covariates():
    rng = np.random.default_rng(0)
    data = pd.DataFrame({"x": rng.choice([10, 11], N), "s": rng.choice(["a", "b"], N)})
    data = data.assign(t=rng.uniform(0, 3, N), dead=1, o=rng.choice([0, 0.7], N))
    model = jf.Model("Surv(t, dead) ~ x + strata(s) + offset(o)", data)
    params = GAMMA | {"coef": [-0.5], "baseline.rate": [60, 200], "baseline.shape": [1, 2]}
    table = model.simulate(params)
    assert table.t.max() == data.t.max()
    for (x, s, o), group in table.groupby(["x", "s", "o"]):
        cumulative = {"a": 60 * 1.5, "b": 200 * 1.5**2}[s] * np.exp(o - x / 2)
        assert_share(group.t > 1.5, gamma(cumulative))


def test_entry_selects_the_frailty_on_all_members():
    first, _ = pairs(jf.simulate(GAMMA, clusters=N, entry=[1.0, 2.0]))
    before = weibull(1) + weibull(2)
    assert first.min() > 1
    assert_share(first > 2.5, gamma(weibull(2.5) + weibull(2)) / gamma(before))


def additive_survival(w, t, shift):
    """For the hazard max(0, w / sqrt(t) + shift), which is 0 from t = (w / shift)² on."""
    t = min(t, (w / shift) ** 2) if shift < 0 else t
    return np.exp(-2 * w * np.sqrt(t) - shift * t)


@pytest.mark.parametrize(
    ("entry", "constraint"), [(None, "clip"), (0.5, "clip"), (0.5, "truncate")]
)
@pytest.mark.optimised
def test_box_cox(entry, constraint):
    params = {"coef": [0.4], "baseline.rate": 2, "baseline.shape": 0.5, "frailty.variance": 0.8}
    table = jf.simulate(
        params,
        clusters=2000,
        size=1,
        covariates={"x": [-1, 1]},
        link=jf.BoxCox(1, constraint),
        entry=entry,
        censoring=4,
    )
    for x, group in table.groupby("x"):
        least = 0.8 if constraint == "truncate" and x < 0 else 0

        def marginal(t, x=x, least=least):
            def integrand(w):
                return stats.gamma.pdf(w, 1.25, scale=0.8) * additive_survival(w, t, 0.4 * x)

            return integrate.quad(integrand, least, 30)[0]

        for t in (0.8, 3.9):
            assert_share(group.time > t, marginal(t) / marginal(entry or 0))


def test_box_cox_inversion_agrees_with_the_closed_form(float64):
    data = pd.DataFrame({"a": [0, 0, 3, 50], "b": [1, 2, 4, 60], "e": 1, "id": [1, 2, 3, 4]})
    times = []
    for link in ("log", jf.BoxCox(0.5)):
        bound = jf.Model("Surv(a, b, e) ~ cluster(id)", data, link=link)._bound
        centred = to_centred(bound, GAMMA | {"baseline.shape": 0.7})
        draw = jax.jit(jax.vmap(Cohort.event_times, (None, None, 0)))
        times.append(draw(bound.cohort, centred, jax.random.split(jax.random.key(0), 20)))
    np.testing.assert_allclose(*times, rtol=1e-8)


def test_recurrent_events_are_a_mixed_poisson_process():
    table = jf.simulate(GAMMA, clusters=N, size=1, outcome="recurrent", censoring=2)
    counts = table.groupby("id").status.sum()
    law = stats.nbinom(1.25, 1 / (1 + 0.8 * weibull(2)))
    for count in (0, 1, 4):
        assert_share(counts == count, law.pmf(count))
    assert_share(table.stop[table.status == 1] < 1, weibull(1) / weibull(2))
    np.testing.assert_allclose((table.stop - table.start).groupby(table.id).sum(), 2)


def test_counts_between_visits_after_entry():
    table = jf.simulate(GAMMA, clusters=N, size=1, outcome="counts", visits=[1, 2, 3], entry=1.5)
    assert table.start.unique().tolist() == [1.5, 2]
    mean_frailty = 1 / (1 + 0.8 * weibull(1.5))
    assert_mean(table["count"][table.stop == 3], mean_frailty * (weibull(3) - weibull(2)))


def test_intervals():
    table = jf.simulate(GAMMA, clusters=N, outcome="interval", visits=[1, 2])[::2]
    assert set(zip(table.left, table.right, strict=True)) == {(0, 1), (1, 2), (2, np.inf)}
    assert_share(table.right == 2, gamma(weibull(1)) - gamma(weibull(2)))
    table = jf.simulate(GAMMA, clusters=N, outcome="interval", visits=2, censoring=2)[::2]
    assert_share(table.left == 0, 1 - integrate.quad(lambda t: gamma(weibull(t)), 0, 2)[0] / 2)


def test_censoring_by_distribution_and_by_rate():
    import numpyro.distributions as dist

    for law in ("Uniform(0, 4)", dist.Uniform(0, 4)):
        table = jf.simulate(GAMMA, clusters=N, censoring=[law, 3])[::2]
        assert_share(table.time > 2, gamma(weibull(2)) / 2)
        assert table.time.max() == 3
    table = jf.simulate(GAMMA, clusters=N, censoring_rate=0.4)[::2]
    assert abs((table.status == 0).mean() - 0.4) < 4 * np.sqrt(0.24 / N + 0.24 / 25_000)
    with pytest.raises(jf.ModelError, match="out of reach"):
        jf.simulate(GAMMA, clusters=N, censoring=0.5, censoring_rate=0.4)


def test_dynamic_frailty():
    """W is φ₁ up to time 1 and φ₁φ₂ after it, for independent gamma innovations."""
    frailty, later = jf.frailty.Dynamic([1.0]), weibull(2) - weibull(1)

    def survival_given(w):
        return stats.gamma.pdf(w, 1.25, scale=0.8) * np.exp(-w * weibull(1)) * gamma(w * later)

    first, _ = pairs(jf.simulate(GAMMA, clusters=N, frailty=frailty))
    assert_share(first > 0.7, gamma(weibull(0.7)))
    assert_share(first > 2, integrate.quad(survival_given, 0, 40)[0])
    table = jf.simulate(
        GAMMA, clusters=N, size=1, frailty=frailty, outcome="recurrent", censoring=2
    )
    early, late = (
        table.status.groupby([table.stop > 1, table.id]).sum().unstack(fill_value=0).values
    )
    assert_mean(early * late, 1.8 * weibull(1) * later)
    assert_mean(late * (late - 1), (1.8 * later) ** 2)


@pytest.mark.parametrize("knots", [[0.5, 2.0], [2.0, 2.001]])
def test_truncation_sees_a_low_piece_however_early_or_short(knots):
    levels = [0.5, 2.0, 2.0] if knots[0] < 1 else [2.0, 0.5, 2.0]
    params = {"coef": [-0.4], "baseline.hazard": levels, "frailty.variance": 0.8}
    data = pd.DataFrame({"start": 1.0, "stop": 4.0, "event": 1, "x": np.tile([1, 0], 500)})
    parts = {"baseline": jf.baseline.Piecewise(knots), "link": jf.BoxCox(1, "truncate")}
    bound = jf.Model("Surv(start, stop, event) ~ x", data, **parts)._bound
    w = np.exp(log_frailties(bound.cohort, to_centred(bound, params))[:, 0])
    # 0.5 W - 0.4 must not be negative. Of 500 draws, none is below 0.85 with chance 1e-10.
    assert 0.8 <= w[data.x == 1].min() < 0.85 and w[data.x == 0].min() < 0.8


@program
def log_frailties(cohort, params):
    return cohort.log_frailties(params, jax.random.key(0))
