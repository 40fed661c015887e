"""One outcome's data in a group of clusters, and what they add to the likelihood at W = 1."""

from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array
from jaxtyping import Float

from jfrail.core.arrays import added
from jfrail.core.parts import Params, Part
from jfrail.density import censoring
from jfrail.density.censoring import Events, weighted
from jfrail.density.data import Data
from jfrail.density.hazard import Hazard
from jfrail.density.layout import Group

BySlot = Float[Array, " slot"]


class Observed(Part):
    """The outcomes of one model have cells of their own, and the same slots."""

    mean_events: Events | None = None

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

    def until_entry(self) -> "Observed":
        return self.replace(cells=self.cells.until_entry(), mean_events=None)

    def cumulative(self, params: Params, span: Any) -> Float[Array, " cell"]:
        return self.hazard.cumulative(params, self.cells.rows, span).value

    def exposure(self, params: Params) -> BySlot:
        spans = (self.cells.at_risk, self.cells.before_entry)
        each = (self.cumulative(params, span) for span in spans if span is not None)
        return self.cells.blocks.sum(added(each))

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
