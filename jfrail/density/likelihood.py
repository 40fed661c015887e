"""Each cluster's log likelihood, with its frailty integrated out."""

import dataclasses
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from jfrail.core.parts import Params, Part
from jfrail.density.batching import batched, chains_at_once
from jfrail.density.data import Data
from jfrail.density.hazard import Hazard
from jfrail.density.integrators import INTEGRATORS, Integrator
from jfrail.density.integrators.differences import MOST_INTERVALS
from jfrail.density.layout import Group, Room, grouped
from jfrail.frailty.base import Frailty

# Where room for events is costly, other outcomes get this much, or a few times the table's most.
_AMPLE_EVENTS = 256
_GROWTH = 4


class Layout(NamedTuple):
    groups: tuple[Group, ...]
    slots: Any
    """Each cluster's place among the slots of all the groups."""


class Likelihood(Part):
    """Data that are laid out and ready, from NumPy or JAX arrays. It takes centred parameters."""

    def __init__(self, hazard: Hazard, frailty: Frailty, data: Data) -> None:
        self.integrators: tuple[Integrator, ...] = tuple(
            group.integrator(hazard, frailty, data, group) for group in data.layout.groups
        )
        self.cell_count = sum(len(group.row) for group in data.layout.groups)

    def guide(self) -> "Likelihood | None":
        guides = tuple(integrator.guide() for integrator in self.integrators)
        return self.replace(integrators=guides) if all(guides) else None

    def per_slot(self, params: Params) -> Array:
        """Constants included, and exactly 0 for padding. `Layout.slots` picks the clusters."""
        return jnp.concatenate([integrator.per_slot(params) for integrator in self.integrators])

    def total(self, params: Params) -> Array:
        batch = chains_at_once(self.cell_count)
        if batch is None:
            return self._total(params)
        return batched(Likelihood._total, batch, self, params)

    def _total(self, params: Params) -> Array:
        first, *others = (integrator.total(params) for integrator in self.integrators)
        return sum(others, first)


def room_of(data: Data, frailty: Frailty, clusters: int) -> Room:
    """Room for just this outcome, which is the quickest."""
    start = np.zeros_like(data.stop) if data.start is None else data.start
    last = np.searchsorted(frailty.knots, data.stop)
    first = np.minimum(np.searchsorted(frailty.knots, start, side="right"), last)
    pieces = last - first + 1
    row = np.repeat(np.arange(len(pieces)), pieces)
    period = first[row] + np.arange(len(row)) - np.repeat(np.cumsum(pieces) - pieces, pieces)
    bracketed = np.zeros(len(start)) if data.upper is None else np.isfinite(data.upper)
    events, intervals = (
        np.bincount(data.cluster, values, clusters).astype(int)
        for values in (data.event, bracketed)
    )
    return Room(events, intervals, row, period)


def most_affordable(frailty: Frailty, seen: int, unbounded: bool = False) -> int:
    """The most events to make room for. A family that states a limit pays for each of them."""
    if unbounded or frailty.largest_cluster < Frailty.largest_cluster:
        return min(max(_AMPLE_EVENTS, _GROWTH * seen), frailty.largest_cluster)
    return frailty.largest_cluster


def _most_intervals(frailty: Frailty, data: Data) -> int:
    if data.upper is None:
        return 0
    return 2**31 - 1 if frailty.has_density or frailty.is_constant else MOST_INTERVALS


def room_for_any(data: Data, frailty: Frailty, clusters: int) -> Room:
    """Room that depends on the sizes alone, so that data sets stack, as far as that can be."""
    sizes, seen = np.bincount(data.cluster, minlength=clusters), room_of(data, frailty, clusters)
    most = most_affordable(frailty, int(seen.events.max()), data.counted)
    events = np.full(clusters, most) if data.counted else np.minimum(sizes, most)
    intervals = np.minimum(sizes, _most_intervals(frailty, data))
    row, period = np.divmod(
        np.arange(len(data.stop) * (len(frailty.knots) + 1)), len(frailty.knots) + 1
    )
    return Room(events, intervals, row, period)


def integrators_for(hazard: Hazard, frailty: Frailty, intervals: np.ndarray) -> np.ndarray:
    """For each cluster, an index into `INTEGRATORS`."""
    takes = [kind.takes(hazard, frailty, intervals) for kind in INTEGRATORS]
    return np.argmax([np.broadcast_to(taken, intervals.shape) for taken in takes], axis=0)


def traits(hazard: Hazard, frailty: Frailty, data: Data) -> tuple[Any, ...]:
    """All that a model must share with another to read the same layout."""
    intervals = np.array([0] if data.upper is None else [0, 1, MOST_INTERVALS + 1])
    kinds = tuple(integrators_for(hazard, frailty, intervals).tolist())
    terms = tuple(term.outline for term in hazard.terms)
    return kinds, len(frailty.knots), hazard.strata, _most_intervals(frailty, data), terms


def laid_out(hazard: Hazard, frailty: Frailty, data: Data, room: Room) -> Data:
    """This is also what refuses parts and observations that do not combine."""
    chosen = integrators_for(hazard, frailty, room.intervals)
    groups, slots, first = [], np.empty(len(chosen), np.int32), 0
    for index in np.unique(chosen):
        kind, members = INTEGRATORS[index], chosen == index
        kind.check(hazard, frailty, data, int(room.intervals[members].max()))
        group, own = grouped(kind, members, data.cluster, room)
        groups.append(group)
        slots[members] = first + own
        first += group.blocks.slot_count
    layout = Layout(tuple(groups), slots)
    return dataclasses.replace(data, made_for=traits(hazard, frailty, data), layout=layout)
