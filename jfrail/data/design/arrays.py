"""The checked arrays that a formula and a table come to. Rows keep the table's order."""

from dataclasses import dataclass, replace
from typing import Literal, Self

import numpy as np
from jaxtyping import Float, Int

OutcomeKind = Literal["right", "start_stop", "interval", "counts"]


@dataclass(frozen=True)
class _ByRow:
    def take(self, rows: np.ndarray) -> Self:
        """These rows (positions or a mask) alone."""
        arrays = {name: x for name, x in vars(self).items() if name != "kind" and x is not None}
        return replace(self, **{name: x[rows] for name, x in arrays.items()})


@dataclass(frozen=True)
class Outcome(_ByRow):
    """Every kind of observation in one form. A row is at risk on (start, stop]."""

    kind: OutcomeKind
    start: Float[np.ndarray, " row"]
    stop: Float[np.ndarray, " row"]
    events: Int[np.ndarray, " row"]
    """1 where the row ends in an event exactly at `stop`."""
    counts: Int[np.ndarray, " row"]
    """Events at unknown times in (start, stop]; 0 unless `kind` is "counts"."""
    upper: Float[np.ndarray, " row"]
    """Where finite, one event fell in (stop, upper]; infinite in every other row."""
    entry: Float[np.ndarray, " row"]
    """The subject's time of delayed entry, on its first row alone and 0 elsewhere.

    The row's `start` is never before it: (0, entry] is conditioned on, not at risk.
    """
    origin: Float[np.ndarray, " row"] | None = None
    """With Gaps(), the time at which each row's clock read 0. `start` and `stop` count from it."""

    @classmethod
    def blank(cls, kind: OutcomeKind, start: np.ndarray) -> Self:
        """Rows that stop where they start, with no events and no delayed entry."""
        events, counts = np.zeros((2, len(start)), np.int64)
        upper, entry = np.full(len(start), np.inf), np.zeros(len(start))
        return cls(kind, start, start.copy(), events, counts, upper, entry)

    def on_calendar(self) -> Self:
        """With all times counted from 0, as the table has them."""
        if (origin := self.origin) is None:
            return self
        return replace(self, start=origin + self.start, stop=origin + self.stop, origin=None)

    def since(self, origin: np.ndarray) -> Self:
        """On clocks that read 0 at these times. `on_calendar` undoes it."""
        calendar = self.on_calendar()
        start, stop = (np.maximum(x - origin, 0.0) for x in (calendar.start, calendar.stop))
        return replace(self, start=start, stop=stop, origin=origin)

    @property
    def idle(self) -> np.ndarray:
        """Which rows have neither time at risk nor an event."""
        return (self.start == self.stop) & (self.total_events == 0)

    @property
    def bracketed(self) -> np.ndarray:
        """Which rows hold an event that is known only to lie in (stop, upper]."""
        return np.isfinite(self.upper)

    @property
    def last_time(self) -> Float[np.ndarray, " row"]:
        """The latest time that each row speaks of: `upper` if that is finite, or else `stop`."""
        return np.where(self.bracketed, self.upper, self.stop)

    @property
    def total_events(self) -> Int[np.ndarray, " row"]:
        return self.events + self.counts + self.bracketed


@dataclass(frozen=True)
class Covariates(_ByRow):
    """The right-hand side of the formula, for the fitted table or for new data."""

    x: Float[np.ndarray, "row coef"]
    offset: Float[np.ndarray, " row"]
    stratum: Int[np.ndarray, " row"]
    """Index into the sorted strata; all 0 without `strata()`."""
    cluster: Int[np.ndarray, " row"]
    """Index into the sorted clusters. Only new data can hold -1, for an unseen cluster."""
    level: Int[np.ndarray, "row grouping"] | None = None
    """Index into each grouping's levels. Only new data can hold -1: unseen, or not given."""
    z: Float[np.ndarray, "row column"] | None = None
    """The groupings' columns side by side. Like `level`, it is None without normal effects."""
