"""Sampling importance resampling (SIR) from a fitted t, for a posterior of few dimensions.

Proposals are evaluated many at once, and nothing needs a gradient. Draws keep the order of their
proposals, so repeats are neighbours, and the usual effective sample size counts them as one.
`init` and `run` are pure, and are called as those of `sampling.pure` are.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jfrail.core.arrays import as_key
from jfrail.sampling.adaptation import Chance
from jfrail.sampling.chain import Trace
from jfrail.sampling.mode import dispersed
from jfrail.sampling.newton import logdensities, only_mode
from jfrail.sampling.target import Target

_MOST_DIMENSIONS = 12
# Even, and few enough for tails that are heavier than a posterior's.
_DEGREES = 4
# The t's scale matrix, as a share of the posterior's covariance.
_SHRINKAGE = 0.8
# Shares of a round's proposals that are effective: enough to end warm-up, and the least at which
# the sampler is trusted.
_AMPLE, _LEAST = 0.55, 0.35
_MOST_ROUNDS = 6


class Proposal(NamedTuple):
    centre: Any
    covariance: Any
    evidence: Any
    """As how many draws the two count."""


class State(NamedTuple):
    proposal: Proposal
    seeds: Array
    """For each chain."""


class _Round(NamedTuple):
    points: Array
    logdensities: Array
    weights: Array
    phase: Array
    """A uniform variate, for resampling."""


def suits(target: Target) -> bool:
    return target.is_plain and target.size <= _MOST_DIMENSIONS


def init(target: Target, chance: Chance) -> tuple[State, Array]:
    """A proposal about the mode, and whether there is just one: a t cannot cover two."""
    mode, covariance, is_alone = only_mode(target, dispersed(chance.searches))
    evidence = jnp.full((), 3 * target.size, float)
    return State(Proposal(mode, covariance / _SHRINKAGE, evidence), chance.seeds), is_alone


def blank(size: int, chance: Chance) -> State:
    """Shaped as what `init` gives, so that it and `run` can compile side by side."""
    return State(Proposal(np.zeros(size), np.eye(size), np.zeros(())), chance.seeds)


def _even_points(count: int, size: int) -> np.ndarray:
    """In the unit cube, shaped (size, count): a Latin hypercube whose columns are uncorrelated."""
    rng = np.random.default_rng(0)
    noise = np.linalg.qr(np.column_stack([np.ones(count), rng.normal(size=(count, size))]))[0]
    return noise[:, 1:].T.argsort(axis=1).argsort(axis=1) / count


def _proposed(target: Target, state: State, index: Array, draws: int) -> _Round:
    """Each chain shifts the same even points at random, which leaves every one of them uniform."""
    size, (centre, covariance, _) = target.size, state.proposal
    even, chains = _even_points(draws, size + _DEGREES // 2), len(state.seeds)
    key = jax.random.fold_in(as_key(state.seeds[0]), index)
    shifts = jax.random.uniform(key, (len(even) + 1, chains, 1))
    uniform = even[:, None] + shifts[1:]
    uniform = (uniform - jnp.floor(uniform)).reshape(len(even), -1).clip(1e-12, 1 - 1e-12)
    chi_square = -2 * jnp.log(jnp.prod(uniform[size:], axis=0))
    normal = 2**0.5 * jax.lax.erf_inv(2 * uniform[:size] - 1)
    whitened = normal * jax.lax.rsqrt(chi_square / _DEGREES)[None]
    points = centre[None] + (jnp.linalg.cholesky(_SHRINKAGE * covariance) @ whitened).T
    values = logdensities(target, points)
    log_proposal = -(_DEGREES + size) / 2 * jnp.log(_DEGREES + jnp.sum(whitened**2, axis=0))
    return _Round(points, values, jax.nn.softmax(values - log_proposal), shifts[0, 0, 0])


def _refitted(proposal: Proposal, points: Array, weights: Array) -> Proposal:
    effective = 1 / jnp.sum(weights**2)
    share = effective / (effective + proposal.evidence)
    centre = share * weights @ points + (1 - share) * proposal.centre
    away = points - centre[None]
    covariance = share * (away.T * weights[None]) @ away + (1 - share) * proposal.covariance
    return Proposal(centre, covariance, proposal.evidence + effective / 2)


def run(target: Target, state: State, drawn: Any, *, draws: int) -> tuple[State, Trace]:
    """So many more draws, shaped (chain, draw, ...). If none are `drawn` yet, warm-up is first.

    Each round learns from those before it. A proposal that still fits badly after warm-up
    could miss part of the posterior, so then every draw is divergent.
    """
    shape = (len(state.seeds), draws)
    count = shape[0] * draws

    # One loop over warm-up and the draws, so that the density is compiled once.
    def one_round(now: Any) -> Any:
        state, _, index, adapting, _, fit = now
        own = _proposed(target, state, drawn + index, draws)
        proposal = _refitted(state.proposal, own.points, own.weights)
        fit = jnp.where(adapting, 1 / (count * jnp.sum(own.weights**2)), fit)
        goes_on = adapting & (fit < _AMPLE) & (index + 1 < _MOST_ROUNDS)
        return state._replace(proposal=proposal), own, index + 1, goes_on, adapting, fit

    empty = _Round(*map(jnp.zeros, [(count, target.size), (count,), (count,), ()]))
    first = (state, empty, jnp.zeros((), int), jnp.asarray(drawn == 0), True, jnp.ones(()))
    state, last, *_, fit = jax.lax.while_loop(lambda now: now[4], one_round, first)

    # Systematic resampling: a draw's place is the number of proposals that end before it.
    ends = jnp.floor(count * jnp.cumsum(last.weights[:-1]) + last.phase).astype(int)
    places = jnp.cumsum(jnp.zeros(count, int).at[ends].add(1, mode="drop")).reshape(shape)
    records = jax.vmap(jax.vmap(lambda position: target.record(position, {})))(last.points[places])
    values = last.logdensities[places]
    trace = {
        "logdensity": values,
        "acceptance": jnp.ones(shape, bool),
        "divergent": ~(fit >= _LEAST) | ~jnp.isfinite(values + last.weights[places]),
        "gradients": jnp.zeros(shape, bool),
    }
    return state, trace | {f"draws/{name}": value for name, value in records.items()}
