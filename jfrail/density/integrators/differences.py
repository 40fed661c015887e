"""E[W^d exp(-sW) Π(1 - exp(-W delta))] for a few intervals, from a frailty's moments alone."""

import itertools
from collections.abc import Callable, Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jaxtyping import Bool, Float, Int

from jfrail.core.parts import Params, part_params
from jfrail.core.special import clipped_log, unit_gauss
from jfrail.density.hazard import Hazard
from jfrail.density.integrators.base import LaidOut, LogMoments
from jfrail.density.integrators.moments import Moments
from jfrail.density.observed import BySlot, Observed
from jfrail.frailty.base import Frailty

MOST_INTERVALS = 4
EXTRA_EVENTS = 4
"""The highest moment used is of the events, the intervals and this many more."""

# Below this W delta the Gauss rule errs by 2e-8; above it, four differences cancel by as much.
_NARROW = 0.1
# An event is sought at exp(-sinh z) of its interval's hazard, for z up to this.
_DEEPEST = 6.0
_BISECTIONS = 13


class Differences(Moments):
    """A few left- or interval-censored events in a cluster, among any that `Moments` takes."""

    works_ahead = False

    def __init__(self, frailty: Frailty, outcomes: Sequence[LaidOut]) -> None:
        super().__init__(frailty, outcomes)
        self.most_intervals = tuple(own.group.most_intervals for own in outcomes)

    @staticmethod
    def takes(hazards: Sequence[Hazard], frailty: Frailty, intervals: np.ndarray) -> Any:
        is_exact = frailty.has_exact_moments and not frailty.is_constant
        is_multiplied = all(hazard.is_multiplied for hazard in hazards)
        return (is_multiplied and is_exact) & (intervals <= MOST_INTERVALS)

    def frailty_terms(self, params: Params) -> BySlot:
        return self._log_moment(params, *self._factors(params))

    def log_moments(self, params: Params, slot: Array) -> LogMoments:
        d, s, delta, present = (values[..., slot] for values in self._factors(params))
        seen = self._log_moment(params, d, s, delta, present)
        return lambda order, _, more: (
            self._log_moment(params, d + order, s + more[:, 0], delta, present, order) - seen
        )

    def draw(self, key: Array, params: Params) -> Float[Array, "slot period"]:
        """Places each bracketed event, and then draws as if it had been seen.

        The chance that an event comes within the first part of its interval is the cluster's
        likelihood with the interval so shortened. Inverting that for one interval after another
        draws from the events' joint law, with W integrated out.
        """
        (d, s, delta, present), (key, event_key) = self._factors(params), jax.random.split(key)

        def place(rank: Array, state: tuple[Array, Array]) -> tuple[Array, Array]:
            d, s = state
            pending = present & (jnp.arange(len(present))[:, None] >= rank)

            def log_chance(z: Array) -> Array:
                shortened = delta.at[rank].multiply(jnp.exp(-jnp.sinh(z)))
                return self._log_moment(params, d, s, shortened, pending)

            def bisect(step: Array, z: Array) -> Array:
                return z + jnp.where(log_chance(z) > target, 1, -1) * _DEEPEST * 0.5 ** (step + 2)

            chance = jax.random.exponential(jax.random.fold_in(event_key, rank), s.shape)
            target = log_chance(jnp.zeros_like(s)) - chance
            z = jax.lax.fori_loop(0, _BISECTIONS, bisect, jnp.full_like(s, _DEEPEST / 2))
            used = jnp.where(pending[rank], delta[rank] * jnp.exp(-jnp.sinh(z)), 0.0)
            return d + pending[rank], s + used

        d, s = jax.lax.fori_loop(0, len(present), place, (d, s))
        return self.draw_given(key, params, d[:, None], s[:, None], len(present))

    def _factors(self, params: Params) -> tuple[Array, Array, Array, Array]:
        """d, s, and by rank and slot each interval's delta and whether there is one."""
        s, found = self.exposure(params), []
        for own, most in zip(self.outcomes, self.most_intervals, strict=True):
            if most:
                *intervals, has_more = _intervals(own, params, most)
                s = jnp.where(has_more, jnp.nan, s)
                found.append(intervals)
        delta, present = map(jnp.concatenate, zip(*found, strict=True))
        # Each outcome may keep within its own room while their sum does not.
        if len(delta) > MOST_INTERVALS:
            s = jnp.where(present.sum(axis=0) > MOST_INTERVALS, jnp.nan, s)
            first = jnp.argsort(~present, axis=0)[:MOST_INTERVALS]
            delta, present = (jnp.take_along_axis(own, first, 0) for own in (delta, present))
        return jnp.asarray(self.events), s, delta, present

    def _log_moment(
        self, params: Params, d: Array, s: Array, delta: Array, present: Array, extra: int = 0
    ) -> Array:
        own, most = part_params(params, "frailty"), self.most_events + len(delta) + EXTRA_EVENTS
        return _log_bracketed_moment(
            lambda d, s: self.frailty.log_moment(own, d, s, most + extra), d, s, delta, present
        )


def _intervals(outcome: Observed, params: Params, most: int) -> tuple[Array, Array, Array]:
    """By rank and slot, each delta and whether there is one; and which slots have more."""
    blocks, left = outcome.cells.blocks, jnp.asarray(outcome.cells.bracketed)
    index, picked = jnp.arange(len(left)), []
    for _ in range(most):
        picked.append(blocks.max(jnp.where(left, index, -1)))
        left &= index != blocks.spread(picked[-1])
    cell = jnp.stack(picked)
    delta = outcome.cumulative(params, outcome.cells.interval)[jnp.maximum(cell, 0)]
    return delta, cell >= 0, blocks.max(left.astype(int)) > 0


def _log_bracketed_moment(
    log_moment: Callable[[Array, Array], Array],
    d: Int[Array, " cluster"],
    s: Float[Array, " cluster"],
    delta: Float[Array, "interval cluster"],
    present: Bool[Array, "interval cluster"],
) -> Float[Array, " cluster"]:
    """Writes each factor as two terms W^j exp(-cW), and multiplies the factors out.

    A wide interval's are 1 and -exp(-W delta). Those would cancel for a narrow one, which
    takes the two-point Gauss rule for the integral of W exp(-Wu) over u from 0 to delta.
    """

    def moments(d: Array, s: Array) -> Array:
        d, s = jnp.broadcast_arrays(jnp.atleast_2d(d), jnp.atleast_2d(s))
        return log_moment(d.ravel(), s.ravel()).reshape(d.shape)

    delta = jnp.where(present, delta, 1.0)
    # The rule's relative error is E[(W delta)^4] / 4320, with W tilted by all the events.
    tilts = (d + jnp.sum(present, axis=0))[None] + np.array([[0], [EXTRA_EVENTS]])
    tilted_at = s + jnp.min(jnp.where(present, delta, jnp.max(delta, 0, keepdims=True)), axis=0)
    low, high = jax.lax.stop_gradient(moments(tilts, tilted_at))
    narrow = present & (delta * jnp.exp((high - low)[None] / EXTRA_EVENTS) < _NARROW)
    wide = present & ~narrow

    # Axes: the 2^interval choices of one term from each factor, the intervals, the clusters.
    second = np.array(list(itertools.product([0, 1], repeat=len(delta))))[..., None]
    share = jnp.where(narrow[None], unit_gauss(2)[0][second], wide[None] * second)
    sign = jnp.prod(jnp.where(narrow[None], 1.0, 1.0 - second * (1.0 + wide[None])), axis=1)
    terms = moments(d + jnp.sum(narrow, axis=0), s[None] + jnp.sum(share * delta[None], axis=1))
    # The first term is the largest. Beside it the others are taken less 1, for accuracy.
    relative = jnp.sum(sign, axis=0) + jnp.sum(sign * jnp.expm1(terms - terms[:1]), axis=0)
    lengths = jnp.sum(jnp.log(jnp.where(narrow, delta / 2, 1.0)), axis=0)
    return terms[0] + lengths + clipped_log(relative)
