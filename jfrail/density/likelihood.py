"""Each cluster's log likelihood, with its frailty integrated out."""

import dataclasses
import itertools
from collections.abc import Sequence
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from jfrail.core.arrays import added
from jfrail.core.parts import Params, Part
from jfrail.density.batching import batched, chains_at_once
from jfrail.density.data import Data
from jfrail.density.hazard import Hazard
from jfrail.density.integrators import INTEGRATORS, Integrator
from jfrail.density.integrators.base import LaidOut
from jfrail.density.integrators.differences import MOST_INTERVALS
from jfrail.density.layout import Group, Room, grouped
from jfrail.frailty.base import Frailty
from jfrail.frailty.none import NoFrailty

# Where room for events is costly, other outcomes get this much, or a few times the table's most.
_AMPLE_EVENTS = 256
_GROWTH = 4


class Layout(NamedTuple):
    groups: tuple[Group, ...]
    slots: Any
    """Each cluster's place among the slots of all the groups."""


class Likelihood(Part):
    """Data that are laid out and ready, from NumPy or JAX arrays. It takes centred parameters."""

    def __init__(self, hazards: Sequence[Hazard], frailty: Frailty, data: Sequence[Data]) -> None:
        """`hazards` and `data` run over the outcomes."""

        def integrators(frailty: Frailty, places: Sequence[int]) -> tuple[Integrator, ...]:
            by_outcome = (
                [LaidOut(_apart(hazards[i]), data[i], group) for group in data[i].layout.groups]
                for i in places
            )
            return tuple(
                own[0].group.integrator(frailty, own) for own in zip(*by_outcome, strict=True)
            )

        sharing = _sharing(hazards)
        self.integrators = integrators(frailty, sharing)
        """For each group of clusters."""
        others = (place for place in range(len(hazards)) if place not in sharing)
        self.unshared = tuple(integrators(NoFrailty(), [place]) for place in others)
        """The same for each outcome whose loading is 0."""
        self.cell_count = sum(len(group.row) for own in data for group in own.layout.groups)

    def guide(self) -> "Likelihood | None":
        guides = tuple(integrator.guide() for integrator in self.integrators)
        return self.replace(integrators=guides) if all(guides) else None

    def per_slot(self, params: Params) -> Array:
        """Constants included, and exactly 0 for padding. `Layout.slots` picks the clusters."""
        return added(
            jnp.concatenate([integrator.per_slot(params) for integrator in groups])
            for groups in (self.integrators, *self.unshared)
        )

    def total(self, params: Params) -> Array:
        batch = chains_at_once(self.cell_count)
        if batch is None:
            return self._total(params)
        return batched(Likelihood._total, batch, self, params)

    def _total(self, params: Params) -> Array:
        every = itertools.chain(self.integrators, *self.unshared)
        return added(integrator.total(params) for integrator in every)


def _sharing(hazards: Sequence[Hazard]) -> list[int]:
    return [place for place, hazard in enumerate(hazards) if hazard.shares_frailty]


def _apart(hazard: Hazard) -> Hazard:
    """A loading of 0 is the same as a loading of 1 on no frailty."""
    return hazard if hazard.shares_frailty else hazard.replace(fixed_loading=1.0)


def frailty_of(hazard: Hazard, frailty: Frailty) -> Frailty:
    """The frailty that an outcome's rows are laid out for."""
    return frailty if hazard.shares_frailty else NoFrailty()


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


def integrators_for(
    hazards: Sequence[Hazard], frailty: Frailty, intervals: np.ndarray
) -> np.ndarray:
    """For each cluster, an index into `INTEGRATORS`."""
    takes = [kind.takes(hazards, frailty, intervals) for kind in INTEGRATORS]
    return np.argmax([np.broadcast_to(taken, intervals.shape) for taken in takes], axis=0)


def traits(hazards: Sequence[Hazard], frailty: Frailty, data: Sequence[Data]) -> tuple[Any, ...]:
    """All that a model must share with another to read the same layout."""
    has_intervals = any(own.upper is not None for own in data)
    intervals = np.array([0, 1, MOST_INTERVALS + 1] if has_intervals else [0])
    sharing = [hazards[place] for place in _sharing(hazards)]
    outlines = tuple(
        (
            not hazard.shares_frailty and (hazard.link.is_proportional,),
            hazard.strata,
            _most_intervals(frailty, own),
            tuple(term.outline for term in hazard.terms),
        )
        for hazard, own in zip(hazards, data, strict=True)
    )
    return (
        tuple(integrators_for(sharing, frailty, intervals).tolist()),
        len(frailty.knots),
        outlines,
    )


def laid_out(
    hazards: Sequence[Hazard], frailty: Frailty, data: Sequence[Data], rooms: Sequence[Room]
) -> tuple[Data, ...]:
    """Every outcome gets the same slots. This also refuses what does not combine."""
    sharing, events = _sharing(hazards), added(room.events for room in rooms)
    intervals = added(rooms[place].intervals for place in sharing)
    chosen = integrators_for([hazards[place] for place in sharing], frailty, intervals)
    found = []
    for place, (hazard, own, room) in enumerate(zip(hazards, data, rooms, strict=True)):
        groups, slots, first = [], np.empty(len(chosen), np.int32), 0
        for index in np.unique(chosen):
            kind, members = INTEGRATORS[index], chosen == index
            if place in sharing:
                kind.check(hazard, frailty, own, int(intervals[members].max()))
            else:
                most = room.intervals[members].max(keepdims=True)
                kind = INTEGRATORS[integrators_for([_apart(hazard)], NoFrailty(), most)[0]]
            group, places = grouped(kind, members, own.cluster, room._replace(events=events))
            groups.append(group)
            slots[members] = first + places
            first += group.blocks.slot_count
        layout, made_for = Layout(tuple(groups), slots), traits(hazards, frailty, data)
        found.append(dataclasses.replace(own, made_for=made_for, layout=layout))
    return tuple(found)
