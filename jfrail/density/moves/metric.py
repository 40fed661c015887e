"""The scale of a gradient step, when every jump changes what the slots mean.

Warm-up cannot learn a slot's spread. It learns instead the covariance of the other
parameters with the mean log hazard over each third of a stratum's events. What those means
leave unsaid of the levels is scaled by each segment's own events and by the prior on steps.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jaxtyping import Float

from jfrail.density.moves import cumulative_sums
from jfrail.density.moves.levels import Levels
from jfrail.sampling.target import Metric

SHARES = 3


class Shares(NamedTuple):
    events: Float[Array, "stratum segment"]
    weights: Float[Array, "stratum third segment"]


def shares(nodes: Array, events: tuple[Any, Any], edges: Array) -> Shares:
    """Each segment's events, and its weight in each third."""

    def one(events: tuple[Any, Any], edges: Array) -> Shares:
        sums = cumulative_sums.Sums(*(values[:, None] for values in events))
        reached = cumulative_sums.read(nodes, sums, edges)[:, 0]
        # One more event, spread over all the follow-up, gives weight to a stratum with none.
        reached = reached - reached[0] + (edges - edges[0]) / (edges[-1] - edges[0])
        lower = jnp.arange(SHARES)[:, None]
        thirds = jnp.clip(SHARES * reached[None] / reached[-1], lower, lower + 1)
        return Shares(jnp.diff(reached), jnp.diff(thirds))

    return jax.vmap(one)(events, edges)


def _others(levels: Levels, size: int) -> np.ndarray:
    return np.r_[: levels.first_at[0], levels.steps_at[1] : size]


def coordinates(levels: Levels, shares: Shares, position: Array) -> Array:
    means = jnp.sum(shares.weights * levels.read(position)[:, None], axis=-1)
    return jnp.concatenate([position[_others(levels, len(position))], means.ravel()])


def given(levels: Levels, shares: Shares, locations: Array, learnt: Metric) -> Metric:
    events = shares.events
    size = len(learnt.inverse) + events.size - SHARES * len(events)
    unit = jnp.eye(size)
    each = jax.vmap(levels.read, out_axes=-1)(unit)
    means = shares.weights @ each
    explained = learnt.inverse @ jnp.concatenate(
        [unit[_others(levels, size)], means.reshape(-1, size)]
    )
    own = (jnp.sqrt(jnp.maximum(events, 0))[..., None] * each).reshape(-1, size)
    shared = (jnp.sqrt(events.sum(axis=1) / SHARES)[:, None, None] * means).reshape(-1, size)
    steps = jnp.where(jnp.isfinite(locations), levels.normals[3], 1.0)
    prior = jnp.diag(levels.with_steps(jnp.zeros(size), steps))
    lower = jnp.linalg.cholesky(explained.T @ explained + own.T @ own - shared.T @ shared + prior)
    return Metric(jax.scipy.linalg.solve_triangular(lower, unit, lower=True).T, lower.T)
