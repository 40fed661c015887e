"""Where ragged clusters and their rows sit in padded arrays.

Each cluster has a slot, and each row a cell; under a frailty that changes, a cell for each period.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jfrail.core.arrays import namespace, sum_by
from jfrail.core.parts import Part

_TIER_BOUNDS = (4, 32, 256)
# Below this many terms in all, one more call to the frailty costs more than it saves.
_NEGLIGIBLE_TERMS = 4096
# One scattered addition costs about as much as this many padded rows.
_SCATTER_COST = 1.5


def padded(size: int) -> int:
    """The next of a few sizes, so that similar data sets share a compilation.

    Sizes are at most 25% apart, and 6% where the rows are many enough for waste to cost time.
    """
    if size <= 8:
        return 8 if size else 0
    grain = max(8, 2 ** (size.bit_length() - (3 if size < 1024 else 5)))
    return -(-size // grain) * grain


class Tier(NamedTuple):
    """A run of slots with about as many events, so that a large cluster slows no small one."""

    size: int
    most_events: int


def _rounded_up(events: int) -> int:
    return max(2, 2 ** (events - 1).bit_length()) if events <= 256 else padded(events)


def _tiers(events: np.ndarray) -> tuple[np.ndarray, tuple[Tier, ...]]:
    """Each cluster's slot, and the tiers."""
    runs: list[tuple[np.ndarray, int]] = []
    level = np.searchsorted(_TIER_BOUNDS, events)
    for members in (np.flatnonzero(level == value) for value in np.unique(level)[::-1]):
        if runs and len(members) * runs[-1][1] <= _NEGLIGIBLE_TERMS:
            runs[-1] = np.sort(np.concatenate([runs[-1][0], members])), runs[-1][1]
        else:
            runs.append((members, _rounded_up(int(events[members].max()))))
    slots, first = np.empty(len(events), np.int32), 0
    for members, _ in runs:
        slots[members] = first + np.arange(len(members))
        first += padded(len(members))
    return slots, tuple(Tier(padded(len(members)), most) for members, most in runs)


class Blocks(Part):
    """Cells in columns of equal height, each column within one slot. Cells take the first axis.

    Adding down the columns vectorises, where a scatter over rows would not. A cluster
    taller than a column takes several, and only those sums are scattered.
    """

    def __init__(self, height: int, slot_count: int, column_slot: np.ndarray | None) -> None:
        self.height, self.slot_count, self.column_slot = height, slot_count, column_slot

    def sum(self, values: Any) -> Any:
        columns = values.reshape(self.height, -1, *values.shape[1:]).sum(axis=0)
        if self.column_slot is None:
            return columns
        return sum_by(self.column_slot, columns, self.slot_count)

    def max(self, values: Array) -> Array:
        columns = jnp.max(values.reshape(self.height, -1), axis=0)
        if self.column_slot is None:
            return columns
        return jax.ops.segment_max(columns, self.column_slot, self.slot_count)

    def spread(self, values: Array) -> Array:
        """Each slot's value, on every one of its cells."""
        columns = values if self.column_slot is None else values[self.column_slot]
        return jnp.tile(columns, (self.height,) + (1,) * (values.ndim - 1))


def _pack(slot: np.ndarray, slot_count: int) -> tuple[Blocks, np.ndarray]:
    """The cheapest blocks for items in these slots, and the item in each cell, or -1."""
    sizes = np.bincount(slot, minlength=slot_count)
    tallest = max(1, int(sizes.max()))
    tallest = tallest if tallest <= 8 else padded(tallest)
    costs = {tallest: float(tallest * slot_count)}
    for height in (1, 2, 4, 8, 16, 32):
        if height < tallest and costs[tallest] > 256:
            costs[height] = float(np.sum(-(-sizes // height)) * (height + _SCATTER_COST))
    height = min(costs, key=costs.__getitem__)

    place = np.empty(len(slot), np.int64)
    place[np.argsort(slot, kind="stable")] = np.arange(len(slot)) - np.repeat(
        np.cumsum(sizes) - sizes, sizes
    )
    column_slot, column, width = None, slot, slot_count
    if height < tallest:
        widths = -(-sizes // height)
        width = padded(int(widths.sum()))
        column_slot = np.full(width, slot_count - 1, np.int32)
        column_slot[: widths.sum()] = np.repeat(np.arange(slot_count), widths)
        column = (np.cumsum(widths) - widths)[slot] + place // height
    item = np.full(height * width, -1)
    item[place % height * width + column] = np.arange(len(slot))
    return Blocks(height, slot_count, column_slot), item


class Room(NamedTuple):
    """What a layout must hold. Data that need more have an undefined (NaN) likelihood."""

    events: np.ndarray
    """The most in each cluster, at known times or counted."""
    intervals: np.ndarray
    """The most events in each cluster that are known only to lie in an interval."""
    row: np.ndarray
    period: np.ndarray
    """With `row`, the pairs that get a cell."""


class Group(Part):
    """The clusters that one kind of integrator takes."""

    integrator: Any
    tiers: tuple[Tier, ...]
    most_intervals: int
    blocks: Blocks
    row: Any
    """Each cell's, or -1 for padding."""
    period: Any

    @property
    def room(self) -> np.ndarray:
        """The most events that each slot can hold."""
        return np.concatenate([np.full(*tier) for tier in self.tiers])

    def gather(self, values: Any) -> Any:
        """Values by row, on the last axis, as values by cell; 0 for padding."""
        xp = namespace(values, self.row)
        present = xp.expand_dims(self.row >= 0, tuple(range(values.ndim - 1)))
        return xp.where(present, xp.take(values, self.row, axis=-1), xp.zeros((), values.dtype))

    @property
    def cell_slots(self) -> np.ndarray:
        blocks = self.blocks
        columns = np.arange(blocks.slot_count) if blocks.column_slot is None else blocks.column_slot
        return np.tile(columns, blocks.height)

    def of_items(self, slot: np.ndarray) -> "Group":
        """The same slots, for other rows that lie in these."""
        blocks, item = _pack(slot, self.blocks.slot_count)
        return self.replace(blocks=blocks, row=item, period=0 * item)

    def split(self, pieces: int) -> "Group":
        """For data whose every row is replaced by so many rows in a run."""
        row = self.row[None] * pieces + jnp.arange(pieces)[:, None]
        return self.replace(
            blocks=self.blocks.replace(height=self.blocks.height * pieces),
            row=jnp.where(self.row[None] >= 0, row, -1).ravel(),
            period=jnp.tile(self.period, pieces),
        )


def grouped(
    integrator: type, members: np.ndarray, cluster: np.ndarray, room: Room
) -> tuple[Group, np.ndarray]:
    """A group of the clusters that `members` marks, and their slots in it."""
    slots, tiers = _tiers(room.events[members])
    slot = np.full(len(members), -1)
    slot[members] = slots
    slot = slot[cluster[room.row]]
    own = np.flatnonzero(slot >= 0)
    blocks, item = _pack(slot[own], sum(tier.size for tier in tiers))
    group = Group().replace(
        integrator=integrator,
        tiers=tiers,
        most_intervals=int(room.intervals[members].max()),
        blocks=blocks,
        # The item -1 stands for padding.
        row=np.append(room.row[own], -1).astype(np.int32)[item],
        period=np.append(room.period[own], 0).astype(np.int32)[item],
    )
    return group, slots
