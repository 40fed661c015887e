"""New frailties and event times, as pure JAX."""

from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jaxtyping import Float

from jfrail.core.arrays import added, namespace
from jfrail.core.parts import Params, Part, part_params
from jfrail.data.design.states import States
from jfrail.density.data import Data
from jfrail.density.hazard import Hazard, periods
from jfrail.density.link.base import ByRow
from jfrail.frailty.base import Frailty

Paths = Float[Array, "cluster period"]

_NODES, _NODE_GAP = np.linspace(-7, 7, 256, retstep=True)


class Cohort(Part):
    """A model's rows without their outcomes. Its methods take centred parameters."""

    def __init__(self, hazard: Hazard, frailty: Frailty, data: Data, clusters: int) -> None:
        self.hazard, self.frailty, self.cluster_count = hazard, frailty, clusters
        self.rows, self.cluster, self.entry = hazard.rows(data), data.cluster, data.entry
        self.start = 0 * data.stop if data.start is None else data.start

    def take(self, rows: np.ndarray) -> "Cohort":
        by_row = {name: getattr(self, name) for name in ("rows", "cluster", "start", "entry")}
        return self.replace(**jax.tree.map(lambda values: values[..., rows], by_row))

    def log_frailties(self, params: Params, key: Array) -> Paths:
        """log W for new clusters, given that their members survived to entry."""
        return log_frailties([self], params, key)

    def cumulative(self, params: Params, log_w: Paths, start: ByRow | None, stop: ByRow) -> ByRow:
        """The integral of each row's hazard over (start, stop], where stop is finite."""
        knots, own = self.frailty.knots, log_w[self.cluster]
        return jnp.sum(self.hazard.by_period(params, self.rows, knots, start, stop, own), axis=1)

    def time_to_reach(self, params: Params, log_w: Paths, target: ByRow) -> ByRow:
        """When the hazard from each row's start adds up to `target`; infinite if it never does."""
        start, knots, log_w = jnp.asarray(self.start), self.frailty.knots, log_w[self.cluster]
        if len(knots):
            last = jnp.maximum(start, knots[-1])
            spent = self.hazard.by_period(params, self.rows, knots, start, last, log_w)
            spent = jnp.pad(jnp.cumsum(spent[:, :-1], axis=1), ((0, 0), (1, 0)))
            period = jnp.sum(spent[:, 1:] < target[:, None], axis=1, keepdims=True)
            start, spent, log_w = (
                jnp.take_along_axis(values, period, axis=1)
                for values in (periods(knots, start, last)[0], spent, log_w)
            )
            start, target = start[:, 0], target - spent[:, 0]
        times = self.hazard.time_to_reach(params, self.rows, start, log_w[:, 0], target)
        # Rounding must not put an event at the very start of its time at risk.
        limits = jnp.finfo(times.dtype)
        return jnp.maximum(times, self.start * (1 + 45 * limits.eps) + limits.tiny**0.97)

    def event_times(self, params: Params, key: Array) -> ByRow:
        """Each row's uncensored time of its first event after its start, with new frailties."""
        return self.frailties_and_times(params, key)[1]

    def frailties_and_times(self, params: Params, key: Array) -> tuple[Paths, ByRow]:
        """The log frailties behind `event_times`, and those times."""
        frailty_key, time_key = jax.random.split(key)
        log_w = self.log_frailties(params, frailty_key)
        times = self.time_to_reach(
            params, log_w, jax.random.exponential(time_key, self.start.shape)
        )
        return log_w, jnp.where(jnp.isnan(log_w).any(axis=1)[self.cluster], jnp.nan, times)

    def before_entry(self, params: Params, log_w: Paths) -> Float[Array, " cluster"]:
        if self.entry is None:
            return jnp.zeros(self.cluster_count)
        survived = self.cumulative(params, log_w, None, jnp.asarray(self.entry))
        return jax.ops.segment_sum(survived, self.cluster, self.cluster_count)


def log_frailties(cohorts: Sequence[Cohort], params: Params, key: Array) -> Paths:
    """log W for new clusters, given that their members survived every outcome to its entry."""
    frailty, count = cohorts[0].frailty, cohorts[0].cluster_count
    sharing = [own for own in cohorts if own.hazard.shares_frailty]
    floors = [own.hazard.floor(params, own.rows) for own in sharing]
    pairs = list(zip(sharing, floors, strict=True))
    selecting = [own for own, floor in pairs if own.entry is not None or floor is not None]
    law = part_params(params, "frailty")
    if frailty.is_constant or not selecting:
        return jnp.log(frailty.sample_path(key, law, (count,)))

    def before_entry(log_w: Paths) -> Array:
        return added(own.before_entry(params, log_w) for own in selecting)

    if all(own.hazard.is_multiplied for own in selecting):
        before, no_events = before_entry(jnp.zeros((count, 1)))[:, None], jnp.zeros((count, 1), int)
        return jnp.log(frailty.sample_path_given(key, law, no_events, before, 1))
    least = jnp.full(count, -jnp.inf)
    for own, floor in pairs:
        least = least if floor is None else least.at[own.cluster].max(floor)
    return _selected(frailty, law, key, before_entry, least)[:, None]


def _selected(
    frailty: Frailty, law: Params, key: Array, before_entry: Callable[[Paths], Array], least: Array
) -> Array:
    """Unless W multiplies the hazards, its law given entry has no closed form.

    Each cluster picks, by weight, one node of a grid of its own that is shifted at random.
    That is as exact as the trapezoid rule, however rare survival to entry may be.
    """
    centre, width = frailty.log_w_scale(law)
    count, (shift_key, pick_key) = len(least), jax.random.split(key)
    shift = _NODE_GAP * jax.random.uniform(shift_key, (count,))

    def visit(best: tuple[Array, Array], node: tuple[Array, Array]) -> tuple[tuple, None]:
        z = node[0] + shift
        log_w = centre + width * jnp.sinh(z)
        score = frailty.log_density(law, log_w) + jnp.log(jnp.cosh(z))
        score = jnp.where(log_w < least, -jnp.inf, score - before_entry(log_w[:, None]))
        score += jax.random.gumbel(node[1], (count,))
        better = score > best[0]
        return (jnp.where(better, score, best[0]), jnp.where(better, log_w, best[1])), None

    nodes = (jnp.asarray(_NODES), jax.random.split(pick_key, len(_NODES)))
    none = (jnp.full(count, -jnp.inf), jnp.full(count, jnp.nan))
    return jax.lax.scan(visit, none, nodes)[0][1]


class Passage(NamedTuple):
    """Times by subject, which are infinite for what did not happen during follow-up."""

    entered: list[Any]
    left: list[Any]
    """These two are for each state."""
    events: dict[int, Any]
    """For the place of each outcome that moves a subject."""
    absorbed: Any


def passage(
    states: States, initial: Any, origin: Any, first_event: Callable[[int, Any], Any]
) -> Passage:
    """Subjects go from state to state by whichever exit comes first. For NumPy or JAX arrays.

    `first_event(place, entered)` draws when an outcome would be seen if it had no competitors.
    """
    xp = namespace(initial, origin)
    never = xp.full_like(origin, xp.inf)
    entered = [xp.where(initial == state, origin, never) for state in range(len(states.names))]
    left, events = [], {}
    for state in range(len(states.names)):
        exits = [k for k, source in enumerate(states.source) if source == state and states.moves(k)]
        times = xp.stack([*(first_event(place, entered[state]) for place in exits), never])
        left.append(times.min(axis=0))
        for rank, place in enumerate(exits):
            events[place] = xp.where(times.argmin(axis=0) == rank, left[state], never)
            entered[states.target[place]] = xp.minimum(entered[states.target[place]], events[place])
    absorbed = xp.stack([*(entered[state] for state in states.absorbing), never]).min(axis=0)
    return Passage(entered, left, events, absorbed)
