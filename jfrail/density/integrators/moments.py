"""The fast path: given W the likelihood is W^d exp(-sW), whose mean the frailty supplies."""

from collections.abc import Callable, Sequence
from typing import Any, ClassVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jaxtyping import Float

from jfrail.core.arrays import added
from jfrail.core.parts import Params, part_params
from jfrail.density.hazard import Hazard
from jfrail.density.integrators.base import Integrator, LaidOut, LogMoments
from jfrail.density.observed import BySlot, Observed
from jfrail.frailty.base import Batch, Frailty


class Moments(Integrator):
    """Exact, right-censored and counted events, in hazards that W multiplies."""

    works_ahead: ClassVar[bool] = True
    """Whether the likelihood asks for moments of just the clusters' own numbers of events."""

    def __init__(self, frailty: Frailty, outcomes: Sequence[LaidOut]) -> None:
        super().__init__(frailty, outcomes)
        self.outcomes = tuple(own.summed() for own in self.outcomes)
        self.constant = self.constants.sum()[...]
        is_known = self.works_ahead and isinstance(self.events, np.ndarray)
        self.batches = frailty.batches(self.tiers, self.events if is_known else None)

    @staticmethod
    def takes(hazards: Sequence[Hazard], frailty: Frailty, intervals: np.ndarray) -> Any:
        return all(hazard.is_multiplied for hazard in hazards) & (intervals == 0)

    def log_integral(self, params: Params) -> BySlot:
        return added(own.event_terms(params) for own in self.outcomes) + self.frailty_terms(params)

    def log_survival(self, params: Params, outcomes: Sequence[Observed]) -> BySlot:
        s, own = added(x.exposure(params) for x in outcomes), part_params(params, "frailty")
        return self.frailty.log_moment(own, jnp.zeros_like(self.events), s, 1)

    def total(self, params: Params) -> Array:
        return self._rest(params) + jnp.sum(self.frailty_terms(params))

    def frailty_terms(self, params: Params) -> BySlot:
        """The part of the log likelihood that involves the frailty."""
        return self._by_batch(self.batches, params, self.events, self.exposure(params))

    def exposure(self, params: Params) -> BySlot:
        return added(own.exposure(params) for own in self.outcomes)

    def statistics(self, params: Params) -> tuple[Array, Array]:
        """All that the data say of each slot's frailty: events and exposure by period."""
        return jnp.asarray(self.events)[:, None], self.exposure(params)[:, None]

    def log_path(self, params: Params, outcome: int) -> Any:
        """For its cells, the part of log W that `params` holds; None if the rest is not shared."""
        return 0.0

    def given_path(self, params: Params) -> tuple[BySlot, Any]:
        """The exposure that multiplies the rest of W, and the log likelihood less m(d, s)."""
        return self.exposure(params), self._rest(params)

    def log_moment(self, params: Params, d: Any, s: Array, extra_events: int = 0) -> BySlot:
        """m(d, s), where d exceeds a slot's events by no more than `extra_events`."""
        tiers = [(size, most + extra_events) for size, most in self.tiers]
        return self._by_batch(self.frailty.batches(tiers), params, d, s)

    def _by_batch(self, batches: tuple[Batch, ...], params: Params, d: Any, s: Array) -> BySlot:
        own, pieces, first, d = part_params(params, "frailty"), [], 0, jnp.asarray(d)
        for batch in batches:
            frailty = self.frailty.replace(**batch.prepared)
            slots = slice(first, first + batch.size)
            pieces.append(frailty.log_moment(own, d[slots], s[slots], batch.max_events))
            first += batch.size
        return jnp.concatenate(pieces)

    def by_tier(self, function: Callable[[Array, Array, int], Array], d: Any, s: Array) -> Array:
        """`function(d, s, most events)`, called once for each tier of slots."""
        pieces, first, d = [], 0, jnp.asarray(d)
        for size, most in self.tiers:
            pieces.append(function(d[first : first + size], s[first : first + size], most))
            first += size
        return jnp.concatenate(pieces)

    @property
    def most_events(self) -> int:
        return max(tier.most_events for tier in self.tiers)

    def log_moments(self, params: Params, slot: Array) -> LogMoments:
        own, most = part_params(params, "frailty"), self.most_events
        events, exposure = (values[slot] for values in self.statistics(params))
        seen = self.frailty.log_path_moment(own, events, exposure, most)

        def log_moment(order: int, period: Array, s: Array) -> Array:
            d = events + order * period
            value = self.frailty.log_path_moment(own, d, exposure + s, most + order) - seen
            # The two calls may err differently, yet survival must start at 1 and never pass it.
            return value if order else jnp.minimum(value, 0.0) * jnp.any(s != 0, axis=1)

        return log_moment

    def draw(self, key: Array, params: Params) -> Float[Array, "slot period"]:
        return self.draw_given(key, params, *self.statistics(params))

    def draw_given(self, key: Array, params: Params, d: Array, s: Array, extra: int = 0) -> Array:
        own, keys = part_params(params, "frailty"), iter(jax.random.split(key, len(self.tiers)))
        return self.by_tier(
            lambda d, s, most: self.frailty.sample_path_given(next(keys), own, d, s, most + extra),
            d,
            s,
        )

    def _rest(self, params: Params) -> Array:
        """The log likelihood less `frailty_terms`, mostly from sums that were worked out once."""
        events = added(own.event_total(params) for own in self.outcomes)
        return events + self.constant - jnp.sum(self.log_entered(params))
