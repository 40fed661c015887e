"""One outcome's data in a group of clusters, and what they add to the likelihood at W = 1."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jaxtyping import Float

from jfrail.core.arrays import added, namespace
from jfrail.core.parts import Params, Part
from jfrail.density import censoring
from jfrail.density.censoring import Cells, Events, weighted
from jfrail.density.data import Data
from jfrail.density.hazard import Hazard
from jfrail.density.layout import Group

BySlot = Float[Array, " slot"]


class Observed(Part):
    """The outcomes of one model have cells of their own, and the same slots."""

    mean_events: Events | None = None
    fewer: Cells | None = None
    """Cells with the same exposure, and no events."""

    def __init__(self, hazard: Hazard, data: Data, group: Group, knots: Any) -> None:
        self.hazard, self.cells = hazard, censoring.cells_of(hazard, data, group, knots)

    @property
    def cell_events(self) -> Any:
        return self.cells.counts if self.cells.exact is None else self.cells.exact.weights

    def events(self) -> Any:
        """In each slot, at known times or counted."""
        return self.cells.blocks.sum(self.cell_events).astype(np.int32)

    def summed(self) -> "Observed":
        """Ready for the methods below, which need a proportional link."""
        cells, mean_events = self.cells._replace(members=None), None
        if cells.exact is not None:
            mean_events = censoring.averaged(self.hazard, cells.rows, cells.exact)
        return self.replace(cells=cells, mean_events=mean_events)

    def merged(self, data: Data, group: Group) -> "Observed":
        """Quicker, where a row goes on from the one above it with the same covariates."""
        if data.start is None or data.entry is not None or namespace(*jax.tree.leaves(data)) is jnp:
            return self
        slot = np.full(len(data.stop) + 1, -1)
        slot[group.row] = group.cell_slots
        own = np.flatnonzero(slot[:-1] >= 0)
        own = own[np.argsort(slot[own], kind="stable")]
        rows = jax.tree.map(lambda values: values[..., own], self.hazard.rows(data))
        keys = np.vstack([slot[own], *jax.tree.leaves(rows)])
        follows = np.all(keys[:, 1:] == keys[:, :-1], axis=0)
        follows &= data.start[own[1:]] == data.stop[own[:-1]]
        if not follows.any():
            return self
        heads, tails = np.append(True, ~follows), np.append(~follows, True)
        fewer = group.of_items(slot[own[heads]])
        start, stop = fewer.gather(data.start[own[heads]]), fewer.gather(data.stop[own[tails]])
        rows = jax.tree.map(lambda values: fewer.gather(values[..., heads]), rows)
        span = self.hazard.span(start if start.any() else None, stop)
        return self.replace(fewer=Cells(fewer.blocks, rows, span))

    def until_entry(self) -> "Observed":
        return self.replace(cells=self.cells.until_entry(), mean_events=None, fewer=None)

    def cumulative(self, params: Params, span: Any) -> Float[Array, " cell"]:
        return self.hazard.cumulative(params, self.cells.rows, span).value

    def exposure(self, params: Params) -> BySlot:
        cells = self.fewer or self.cells
        spans = (span for span in (cells.at_risk, cells.before_entry) if span is not None)
        return cells.blocks.sum(
            added(self.hazard.cumulative(params, cells.rows, x).value for x in spans)
        )

    def event_terms(self, params: Params) -> BySlot:
        """What each slot's events add to the log likelihood."""
        return self.cells.blocks.sum(self._event_terms(params, self.cells.exact))

    def event_total(self, params: Params) -> Array:
        """The sum of those, mostly from sums that were worked out once."""
        return jnp.sum(self._event_terms(params, self.mean_events))

    def _event_terms(self, params: Params, exact: Events | None) -> Array:
        if exact is not None:
            rows = exact.rows or self.cells.rows
            return weighted(
                exact.weights, self.hazard.log_hazard(params, rows, exact.instant).value
            )
        counts, expected = self.cells.counts, self.cumulative(params, self.cells.at_risk)
        return counts * jnp.log(jnp.where(counts > 0, expected, 1.0))
