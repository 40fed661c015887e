"""How chance flows between states over cells of time, for each of some values of the frailty.

Arrays are shaped (cell, node). Within a cell, the hazards keep in proportion to one another and
subjects enter a state at an even rate. So nothing is lost, and the error is of second order.
"""

from collections.abc import Sequence
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array
from jaxtyping import Float

ByCell = Float[Array, "cell node"]

_SERIES_BELOW = 1e-2


class Stay(NamedTuple):
    """What becomes of those in one state."""

    present: ByCell
    """The chance of being there at each cell's end."""
    mean: ByCell
    """Its mean over the cell."""
    exits: list[ByCell]
    """The chance of taking each way out within the cell."""


def decay(gain: Array) -> tuple[Array, Array, Array]:
    """exp(-gain), its mean on the way there, and the mean of that for an even inflow."""
    is_small = gain < _SERIES_BELOW
    a = jnp.where(is_small, gain, 0.0)
    entrants = 1 / 2 - a * (1 / 6 - a * (1 / 24 - a * (1 / 120 - a / 720)))
    kept, inverse = jnp.exp(-gain), 1 / jnp.where(is_small, 1.0, gain)
    mean = jnp.where(is_small, 1 - a * entrants, (1 - kept) * inverse)
    return kept, mean, jnp.where(is_small, entrants, (1 - mean) * inverse)


def markov(first: Array, inflow: ByCell, gains: Sequence[ByCell]) -> Stay:
    """A state whose ways out have these cumulative hazards, whenever it was entered."""
    kept, mean, entrants = decay(sum(gains, jnp.zeros_like(inflow)))

    def step(present: Array, cell: tuple[Array, Array]) -> tuple[Array, Array]:
        return present * cell[0] + cell[1], present

    _, before = jax.lax.scan(step, first, (kept, inflow * mean))
    average = before * mean + inflow * entrants
    return Stay(before * kept + inflow * mean, average, [average * gain for gain in gains])


class Durations(NamedTuple):
    """The integral of the chance of each way out by a time after entry, as a piecewise cubic."""

    edges: Float[Array, " edge"]
    cubics: Float[Array, "piece power exit node"]

    def left_by(self, edges: Array, cell: Array) -> Float[Array, "cell exit node"]:
        """For those who entered in each cell, the chance of each way out by the end of this one."""
        since = jnp.maximum(edges[cell + 1] - edges, 0.0)
        piece = jnp.searchsorted(self.edges[1:-1], since, method="scan_unrolled")
        x, own = (since - self.edges[piece])[:, None, None], self.cubics[piece]
        integral = own[:, 0] + x * (own[:, 1] + x * (own[:, 2] + x * own[:, 3]))
        width = jnp.diff(edges)
        inverse = jnp.where(width > 0, 1 / width, 0.0)[:, None, None]
        return ((integral[:-1] - integral[1:]) * inverse).clip(0.0, 1.0)


def durations(edges: Array, gains: Sequence[ByCell]) -> Durations:
    """From cells that come in pairs of equal width."""
    nothing = jnp.zeros_like(gains[0])
    left = running(jnp.stack(markov(nothing[0] + 1, nothing, gains).exits, axis=1))
    first, middle, last = left[:-1:2], left[1::2], left[2::2]
    width = jnp.diff(edges[::2])[:, None, None]
    inverse = jnp.where(width > 1e-100, 1 / width, 0.0)
    cubics = [
        running(width * (first + 4 * middle + last) / 6)[:-1],
        first,
        (4 * middle - 3 * first - last) * inverse / 2,
        (first - 2 * middle + last) * inverse**2 * (2 / 3),
    ]
    return Durations(edges[::2], jnp.stack(cubics, axis=1))


def semi_markov(edges: Array, inflow: ByCell, table: Durations, gains: Sequence[ByCell]) -> Stay:
    """A state with the table's ways out, whose clocks start on entry, and then those of `gains`."""
    total = sum(gains, jnp.zeros_like(inflow))
    cells = jnp.arange(len(inflow))

    def step(state: tuple[Array, Array], own: tuple[Array, ...]) -> tuple[tuple, tuple]:
        (cohorts, had_left), (cell, entering, kept, mean, entrants) = state, own
        left, is_new = table.left_by(edges, cell), (cells == cell)[:, None]
        exposed = jnp.where(is_new, (2 * entrants * entering)[None], cohorts * mean[None])
        cohorts = jnp.where(is_new, (mean * entering)[None], cohorts * kept[None])
        exits = jnp.sum(exposed[:, None] * (left - had_left), axis=0)
        return (cohorts, left), (jnp.sum(cohorts * (1 - left.sum(axis=1)), axis=0), exits)

    nobody = jnp.zeros_like(inflow), jnp.zeros((len(inflow), *table.cubics.shape[2:]))
    _, (present, exits) = jax.lax.scan(step, nobody, (cells, inflow, *decay(total)))
    before = jnp.concatenate([jnp.zeros_like(present[:1]), present[:-1]])
    rest = (before + inflow - present - exits.sum(axis=1)) / jnp.where(total > 0, total, 1.0)
    return Stay(
        present, (before + present) / 2, [*exits.swapaxes(0, 1), *(rest * x for x in gains)]
    )


def renewals(edges: Array, first_gains: ByCell, table: Durations) -> ByCell:
    """The expected events in each cell, where each event restarts the clock.

    Whoever has had an event by t has had a last one, which fixes each cell's from the earlier.
    """
    had_any = -jnp.expm1(-running(first_gains)[1:])

    def step(events: Array, own: tuple[Array, Array]) -> tuple[Array, None]:
        cell, wanted = own
        waiting = 1 - table.left_by(edges, cell)[:, 0]
        rest = wanted - jnp.sum(events * waiting, axis=0)
        return events.at[cell].set(rest / jnp.maximum(waiting[cell], 1e-12)), None

    return jax.lax.scan(step, jnp.zeros_like(had_any), (jnp.arange(len(had_any)), had_any))[0]


def running(values: Array) -> Array:
    """Sums along the first axis, from none of the values to all. XLA's own are slower."""
    total, before = jax.lax.scan(lambda s, x: (s + x, s), jnp.zeros_like(values[0]), values)
    return jnp.concatenate([before, total[None]])
