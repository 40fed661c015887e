"""A frailty that changes from period to period."""

from collections.abc import Callable, Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jfrail.core.arrays import added, namespace
from jfrail.core.errors import ModelError
from jfrail.core.parts import Params, part_params
from jfrail.density.data import Data
from jfrail.density.hazard import Hazard
from jfrail.density.integrators.base import LaidOut, LogMoments
from jfrail.density.integrators.moments import Moments
from jfrail.density.observed import BySlot, Observed
from jfrail.frailty.base import Frailty

LOG_PATH = "frailty.log_path"
"""In `params`, each slot's log frailty in each period, less that in its first."""
EXPOSURE = "frailty.exposure"
"""In `params`, each slot's exposure in each period, if that is already worked out."""


class Path(Moments):
    """The whole path is integrated out, or with `LOG_PATH` in `params`, only its first level."""

    def __init__(self, frailty: Frailty, outcomes: Sequence[LaidOut]) -> None:
        super().__init__(frailty, outcomes)
        memberships = []
        for _, data, group in outcomes:
            xp = namespace(group.period, data.start, data.stop, data.event, self.constants)
            memberships.append(
                1.0 * (group.period[None] == xp.arange(len(frailty.knots) + 1)[:, None])
            )
            if data.counted:
                unplaced = group.blocks.sum(
                    group.gather(_straddles(data, frailty.knots).any(axis=1))
                )
                self.constants = xp.where(unplaced, xp.nan, self.constants)
                self.constant = self.constants.sum()[...]
        self.memberships = tuple(memberships)
        self.period_events = self._by_period(lambda own: own.cell_events).astype(np.int32)

    @staticmethod
    def takes(hazards: Sequence[Hazard], frailty: Frailty, intervals: np.ndarray) -> Any:
        return len(frailty.knots) > 0

    @staticmethod
    def check(hazard: Hazard, frailty: Frailty, data: Data, intervals: int) -> None:
        if not hazard.link.is_proportional:
            raise ModelError(
                "Dynamic frailty is not built for the Box-Cox link; use a shared frailty."
            )
        if data.entry is not None:
            raise ModelError(
                "Dynamic frailty is not built for entry(); use a shared frailty, or start-stop "
                "rows if subjects were not selected by surviving."
            )
        if intervals:
            raise ModelError(
                "Dynamic frailty is not built for interval-censored times; use a shared frailty, "
                "or Counts() if events recur."
            )
        for row, knot in np.argwhere(_straddles(data, frailty.knots) & data.counted)[:1]:
            start = 0 if data.start is None else data.start[row]
            raise ModelError(
                f"The dynamic frailty's knot {frailty.knots[knot]:g} lies inside the counted "
                f"interval ({start:g}, {data.stop[row]:g}], whose events could then belong to "
                "either period; put the knots at ends of the intervals."
            )

    def statistics(self, params: Params) -> tuple[Array, Array]:
        if (exposure := params.get(EXPOSURE)) is None:
            exposure = self._by_period(lambda own: own.cumulative(params, own.cells.at_risk))
        return jnp.asarray(self.period_events), exposure

    def log_path(self, params: Params, outcome: int) -> Any:
        if LOG_PATH not in params:
            return None
        by_cell = self.outcomes[outcome].cells.blocks.spread(params[LOG_PATH])
        return jnp.sum(self.memberships[outcome] * by_cell.T, axis=0)

    def given_path(self, params: Params) -> tuple[BySlot, Any]:
        s, gain = self._along(params)
        return s, self._rest(params) + jnp.sum(gain)

    def frailty_terms(self, params: Params) -> BySlot:
        if LOG_PATH in params:
            s, gain = self._along(params)
            return gain + self.log_moment(params, self.events, s)
        own = part_params(params, "frailty")
        return self.by_tier(
            lambda d, s, most: self.frailty.log_path_moment(own, d, s, most),
            *self.statistics(params),
        )

    def log_moments(self, params: Params, slot: Array) -> LogMoments:
        if len(slot) <= len(self.events):
            return super().log_moments(params, slot)
        # With more queries than clusters, each cluster's own integral is best taken once.
        own, most = part_params(params, "frailty"), self.most_events
        events, exposure = self.statistics(params)
        seen = self.frailty.log_path_moment(own, events, exposure, most)[slot]

        def log_moment(order: int, period: Array, s: Array) -> Array:
            d = events[slot] + order * period
            return self.frailty.log_path_moment(own, d, exposure[slot] + s, most + order) - seen

        return log_moment

    def _along(self, params: Params) -> tuple[BySlot, BySlot]:
        """The exposure along the path, and what the path adds to the events' log hazards."""
        (events, exposure), path = self.statistics(params), params[LOG_PATH]
        return jnp.sum(exposure * jnp.exp(path), axis=1), jnp.sum(events * path, axis=1)

    def _by_period(self, by_cell: Callable[[Observed], Any]) -> Any:
        def summed(outcome: Observed, membership: Any) -> Any:
            blocks, values = outcome.cells.blocks, by_cell(outcome)[None] * membership
            return (
                blocks.sum(values.T)
                if namespace(values) is np
                else jax.vmap(blocks.sum, 0, 1)(values)
            )

        return added(map(summed, self.outcomes, self.memberships))


def _straddles(data: Data, knots: Any) -> Any:
    """For each row and knot, whether the knot lies inside a row that has events."""
    start = 0 * data.stop if data.start is None else data.start
    inside = (start[:, None] < knots[None]) & (knots[None] < data.stop[:, None])
    return inside & (data.event > 0)[:, None]
