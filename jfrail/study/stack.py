"""Like targets in one pytree, so that one compiled call serves many replicates."""

from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import replace
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
from jax import Array

from jfrail.core.arrays import added
from jfrail.core.compiling import Program, on_device
from jfrail.density.bound import Bound, BoundModel
from jfrail.density.effects.build import levels_of
from jfrail.density.layout import Blocks, Group, padded
from jfrail.density.likelihood import frailty_of, laid_out, room_of

MOST_IN_TURN = 32
# Beyond so many numbers in a target, the cost of a call is nothing beside its arithmetic.
_SMALL = 20_000
_FEW_LEVELS = 32
# The most events in a cluster, and the most rows of an outcome.
_ROOMS = ((64, 256), (256, 1024))


def with_spare_levels(bound: Bound) -> Bound:
    """So that tables with about as many levels share a compilation.

    The effect of an independent level that has no rows leaves the posterior of the rest as it is.
    """
    if not isinstance(bound, BoundModel):
        return bound
    design, terms = bound.design, bound.effects.terms
    counts = [
        padded(x.count) if x.basis is None and x.count > _FEW_LEVELS else x.count for x in terms
    ]
    if counts == [term.count for term in terms]:
        return bound
    groupings = tuple(
        own if count == len(own.levels) else own._replace(levels=pd.RangeIndex(count))
        for own, count in zip(design.groupings, counts, strict=True)
    )
    design, has_frailty = replace(design, groupings=groupings), not bound.frailty.is_constant
    design, levels = levels_of(design, bound.levels.structures, bound.link, has_frailty)
    return replace(bound, design=design, levels=levels)


def with_spare_room(bound: Bound) -> Bound:
    """So that small tables share a compilation, however widely their numbers of events differ."""
    count, hazards, data = len(bound.design.clusters), bound.hazards, bound.all_data
    pairs = zip(hazards, data, strict=True)
    rooms = [room_of(own, frailty_of(hazard, bound.frailty), count) for hazard, own in pairs]
    most, rows = added(room.events for room in rooms).max(), max(len(room.row) for room in rooms)
    fitting = (x for x in _ROOMS if most <= x[0] <= bound.frailty.largest_cluster and rows <= x[1])
    if (chosen := next(fitting, None)) is None:
        return bound

    def spread(group: Group) -> Group:
        cells = np.flatnonzero(group.row >= 0)
        spare, last = (0, chosen[1] - len(cells)), group.blocks.slot_count - 1
        slots = np.pad(group.cell_slots[cells], spare, constant_values=last).astype(np.int32)
        return group.replace(
            blocks=Blocks(1, last + 1, slots),
            row=np.pad(group.row[cells], spare, constant_values=-1),
            period=np.pad(group.period[cells], spare),
        )

    # The outcomes' rooms for events are added up.
    rooms = [x._replace(events=np.full(count, chosen[0] * (not k))) for k, x in enumerate(rooms)]
    roomy = bound.with_design(bound.design)
    roomy.__dict__["all_data"] = tuple(
        replace(own, layout=own.layout._replace(groups=tuple(map(spread, own.layout.groups))))
        for own in laid_out(hazards, bound.frailty, data, rooms)
    )
    return roomy


def _in_step(
    targets: Any, wanted: Array, each: Any, *shared: Any, inner: Any, **static: Any
) -> Any:
    return jax.vmap(lambda *own: inner(*own, *shared, **static))(targets, each)


def _in_turn(
    targets: Any, wanted: Array, each: Any, *shared: Any, inner: Any, **static: Any
) -> Any:
    @jax.jit
    def one(place: Array) -> Any:
        return inner(*jax.tree.map(lambda leaf: leaf[place], (targets, each)), *shared, **static)

    def put(index: Array, results: Any) -> Any:
        place = places[index]
        return jax.tree.map(lambda whole, own: whole.at[place].set(own), results, one(place))

    places = jnp.flatnonzero(wanted, size=len(wanted))
    shapes = jax.eval_shape(one, places[0])
    empty = jax.tree.map(lambda own: jnp.zeros((len(wanted), *own.shape), own.dtype), shapes)
    return jax.lax.fori_loop(0, wanted.sum(), put, empty)


class Stack:
    """The targets of some `places`, filled out to one length, and moved to the device once.

    No result depends on the rest of the stack, except through rounding if it runs in step.
    """

    def __init__(self, tree: Any, leaves: Mapping[int, Any], length: int, in_step: bool) -> None:
        self.places, self._length = list(leaves), length
        self._loop = _in_step if in_step else _in_turn
        self.targets = on_device(tree.unflatten(self.stacked(list(leaves.values()))))

    def stacked(self, rows: Sequence[Sequence[Any]]) -> list[np.ndarray]:
        """From a row of arrays for each place."""
        filled = [*rows, *[rows[0]] * (self._length - len(rows))]
        return [np.array(column) for column in zip(*filled, strict=True)]

    def prepare(
        self, function: Callable[..., Any], one: Any, *shared: Any, **static: Any
    ) -> Callable[..., Any]:
        """Compile `function(target, own, *shared, **static)`, where `own` is shaped as `one` is.

        The result takes the rows that are wanted, each row's `own` stacked, and `shared`.
        """
        rows, program = np.arange(self._length), Program(self._loop, inner=function, **static)
        stacked = jax.tree.map(lambda leaf: np.repeat(np.asarray(leaf)[None], len(rows), 0), one)
        call = program.prepare(self.targets, rows < 0, stacked, *shared)
        return lambda wanted, *others: call(np.isin(rows, wanted), *others)


def stacks_of(targets: Mapping[int, Any], batch: int) -> Iterator[Stack]:
    """With a `batch` above 1, so many run in step under vmap. Otherwise they run in turn."""
    alike: dict[Any, dict[int, Any]] = {}
    for place, target in targets.items():
        leaves, tree = jax.tree.flatten(target)
        shapes = tuple(getattr(leaf, "shape", ()) for leaf in leaves)
        alike.setdefault((tree, shapes), {})[place] = leaves
    for (tree, _), group in alike.items():
        members = list(group.items())
        is_small = sum(map(np.size, members[0][1])) < _SMALL
        length = batch if batch > 1 else MOST_IN_TURN if is_small else 1
        for first in range(0, len(members), length):
            yield Stack(tree, dict(members[first : first + length]), length, batch > 1)
