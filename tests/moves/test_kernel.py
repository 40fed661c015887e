"""The jump kernel against what is known exactly: its prior, and enumeration."""

import itertools

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
from scipy import special, stats
from support import Z, assert_mean, standard_scores, step_hazard_data

import jfrail as jf
from jfrail.core.compiling import Program, one_occasion
from jfrail.density.evaluate import drawn_from_prior
from jfrail.density.likelihood import Likelihood
from jfrail.density.moves import proposals
from jfrail.density.moves.locations import LOCATIONS
from jfrail.sampling.mixing import mean_error

GRID = [1.0, 2.0, 4.0, 5.0, 8.5]
FORMULA = "Surv(time, status) ~ x + cluster(id)"
PRIORS = {"baseline.first": "Gamma(2, 4)", "baseline.step": "Gamma(3, 3)", "coef": 0.5}
PRIORS |= {"baseline.count": "Poisson(1.5)"}
MOST, CHAINS = 4, 600


class NoData(Likelihood):
    def __init__(self):
        self.integrators = (None,)

    def total(self, params):
        return jnp.zeros(())


def many_moves(target, positions, locations):
    def chain(key, position, locations):
        def step(state, key):
            position, latent, _ = target.move(key, state[0], {LOCATIONS: state[1]})
            return (position, latent[LOCATIONS]), None

        position, locations = jax.lax.scan(step, (position, locations), jax.random.split(key, 4))[0]
        return target.record(position, {LOCATIONS: locations})

    return jax.vmap(chain)(jax.random.split(jax.random.key(0), CHAINS), positions, locations)


def exact_prior(rng, grid, spacing):
    """One draw, by brute force: a count, its locations, and the log first level and steps."""
    weights = stats.poisson.pmf(range(MOST + 1), 1.5)
    count = rng.choice(MOST + 1, p=weights / weights.sum())
    while True:
        times = np.sort(rng.choice(grid, count, False) if grid else rng.uniform(0, 10, count))
        gaps = np.diff([0, *times, 10]) * (count + 1) / 10
        if spacing == "uniform" or rng.uniform() < gaps.prod():
            break
    steps = np.log(np.append(rng.gamma(2, 1 / 4), rng.gamma(3, 1 / 3, MOST)))
    return np.pad(times, (0, MOST - count), constant_values=np.inf), steps


def statistics(locations, steps):
    count = np.isfinite(locations).sum(axis=1)
    hazard_at_6 = np.sum(steps * np.column_stack([count >= 0, locations < 6]), axis=1)
    columns = [count == k for k in range(MOST + 1)]
    columns += [np.sum(locations <= time, axis=1) for time in (1, 2, 4.5, 8)]
    last_step = np.where(count > 0, steps[np.arange(len(count)), count], 0)
    columns += [steps[:, 0], steps[:, 0] ** 2, last_step, last_step**2, hazard_at_6]
    return np.column_stack(columns).astype(float)


def prior_scores(grid, spacing, run=many_moves):
    """Chains start in the prior, so each statistic's change over 112 moves has mean 0."""
    baseline = jf.baseline.ChangePoint(MOST, grid, spacing)
    data = step_hazard_data(0, 8, [], [0.1]).assign(x=np.tile([-1, 1], 8))
    bound = jf.Model(FORMULA, data, frailty="none", baseline=baseline, priors=PRIORS)._bound
    # The data still guide the proposals, whose densities must therefore be right too.
    vars(bound)["likelihood"] = NoData()
    rng = np.random.default_rng(1)
    locations, steps = map(
        np.array, zip(*(exact_prior(rng, grid, spacing) for _ in range(CHAINS)), strict=True)
    )
    shift = np.log(bound.scales.rate) - 0.5 * bound.centre[0]
    positions = steps - np.eye(1, MOST + 1) * shift
    after = Program(run)(bound.target, positions, locations[:, None])
    levels = np.log(after["baseline.hazard"][:, 0]) - 0.5 * bound.centre[0]
    moved = statistics(after[LOCATIONS][:, 0], np.diff(levels, prepend=0))
    assert abs(np.corrcoef(moved[:, 0], statistics(locations, steps)[:, 0])[0, 1]) < 0.3

    with one_occasion():
        drawn = [drawn_from_prior(bound, rng) for _ in range(CHAINS)]
    levels = np.log([draw["baseline.hazard"][0] for draw in drawn]) - 0.5 * bound.centre[0]
    ours = statistics(np.array([draw[LOCATIONS][0] for draw in drawn]), np.diff(levels, prepend=0))
    return [standard_scores(other - statistics(locations, steps), 0) for other in (moved, ours)]


@pytest.mark.parametrize("spacing", ["uniform", "even"])
@pytest.mark.parametrize("grid", [GRID, None], ids=["grid", "continuous"])
def test_with_the_likelihood_off_the_kernel_returns_the_prior(grid, spacing):
    assert np.abs(prior_scores(grid, spacing)).max() < Z


def test_a_wrong_jacobian_fails_that_test(monkeypatch):
    propose = proposals.propose

    def wrong(now, *arguments):
        """As if a birth's Jacobian held its new step once more than it does."""
        proposed, log_ratio = propose(now, *arguments)
        kind, segment = arguments[1:3]
        born, died = (jnp.diff(state.log_levels)[segment] for state in (proposed, now))
        error = jnp.select([kind == proposals.BIRTH, kind == proposals.DEATH], [born, -died], 0.0)
        return proposed, log_ratio + error

    monkeypatch.setattr(proposals, "propose", wrong)
    assert np.abs(prior_scores(GRID, "uniform", lambda *a: many_moves(*a))[0]).max() > Z


def enumerated(data, formula, options, grid, strata):
    """The posterior of each subset of the grid, its levels integrated by importance sampling."""
    rng = np.random.default_rng(0)
    rest = {"coef": [0.5], "frailty.variance": 0.8}
    model = jf.Model(formula, data, baseline=jf.baseline.Piecewise(grid), priors=rest, **options)
    bound, size = model._bound, 20_000
    total = Program(_totals)
    subsets = [s for k in range(len(grid) + 1) for s in itertools.combinations(range(len(grid)), k)]
    rows = []
    for choice in itertools.product(subsets, repeat=strata):
        ratios = np.ones((size, strata, len(grid) + 1))
        ratios[:, :, 0] = rng.gamma(2, 1 / 4, (size, strata))
        log_prior = 0.0
        for stratum, subset in enumerate(choice):
            ratios[:, stratum, [1 + i for i in subset]] = rng.gamma(3, 1 / 3, (size, len(subset)))
            log_prior += stats.poisson.logpmf(len(subset), 1.5)
            log_prior -= np.log(special.comb(len(grid), len(subset)))
        hazard = np.cumprod(ratios, axis=2) * np.exp(0.5 * bound.centre[0])
        log_weights = total(bound.likelihood, hazard)
        weights = np.exp(log_weights - log_weights.max())
        rows.append(
            (
                [[i in subset for i in range(len(grid))] for subset in choice],
                log_prior + np.log(weights.mean()) + log_weights.max(),
                weights.std() / weights.mean() / np.sqrt(size),
            )
        )
    present, log_mass, errors = (np.array(column) for column in zip(*rows, strict=True))
    mass = special.softmax(log_mass)
    probability = np.tensordot(mass, present, 1)
    return probability, np.sqrt(np.tensordot((mass * errors) ** 2, (present - probability) ** 2, 1))


def _totals(likelihood, hazards):
    rest = {"coef": jnp.array([0.5]), "frailty.variance": jnp.asarray(0.8)}
    return jax.lax.map(
        lambda h: likelihood.total(rest | {"baseline.hazard": h}), hazards, batch_size=100
    )


def cases():
    data = step_hazard_data(5, 8, [3], [0.1, 0.5]).assign(group=np.tile([0, 0, 1, 1], 4))
    data["enter"] = np.where(data["id"] % 2, data["time"] / 3, 0)
    data["left"] = np.where(data["status"] == 1, np.floor(data["time"] / 2.5) * 2.5, data["time"])
    data["right"] = np.where(data["status"] == 1, data["left"] + 2.5, np.inf)
    rng = np.random.default_rng(0)
    counts = pd.DataFrame({"id": np.repeat(range(4), 3), "x": np.repeat([0, 1], 6)})
    counts = counts.assign(start=[0, 3, 5] * 4, stop=[3, 5, 8] * 4, n=rng.poisson([0.5, 2, 1] * 4))
    side = " ~ x + cluster(id)"
    return {
        "inverse Gaussian, start-stop, strata": (
            data,
            "Surv(enter, time, status)" + side + " + strata(group)",
            {"frailty": "inverse_gaussian"},
        ),
        "entry": (data, FORMULA + " + entry(enter)", {}),
        "intervals": (data, "Interval(left, right)" + side, {}),
        "straddling counts": (counts, "Counts(start, stop, n)" + side, {}),
        "Box-Cox": (data[:10], FORMULA, {"link": jf.BoxCox(0.5)}),
    }


@pytest.mark.filterwarnings("ignore::jfrail.JfrailWarning")
@pytest.mark.parametrize("case", cases())
@pytest.mark.optimised
def test_the_posterior_agrees_with_enumeration(case):
    data, formula, options = cases()[case]
    grid, strata = [2.0, 4.0], 1 + ("strata" in formula)
    expected, error = enumerated(data, formula, options, grid, strata)
    fit = jf.fit(
        formula,
        data,
        baseline=jf.baseline.ChangePoint(2, grid),
        priors=PRIORS | {"frailty.variance": 0.8},
        sampler="hmc",
        chain_method="vmap" if case == "entry" else "threads",
        **options,
    )
    locations = fit.draws[LOCATIONS].reshape(4, 1000, strata, 2)
    table = fit.change_points().set_index("time").loc[grid]
    for stratum, index in np.ndindex(strata, 2):
        present = np.any(locations[:, :, stratum] == grid[index], axis=-1).astype(float)
        row = {"mean": present.mean(), "mcse": mean_error(present[None])[0]}
        assert_mean(row, expected[stratum, index], error[stratum, index])
        assert table["probability"].iloc[index * strata + stratum] == pytest.approx(row["mean"])
