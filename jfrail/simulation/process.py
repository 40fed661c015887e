"""One outcome's events given the frailties, and the rows that record them."""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
from jax import Array

from jfrail.core.compiling import program
from jfrail.core.errors import ModelError
from jfrail.data.design import Design, Outcome
from jfrail.data.design.subjects import SAME_TIME
from jfrail.data.design.windows import Windows
from jfrail.density.follow_up import bracket
from jfrail.density.layout import padded
from jfrail.density.simulation import Cohort

Centred = Mapping[str, Any]
"""Centred parameters, as NumPy or JAX arrays."""

_EVENTS_A_CALL = 1024


class TooManyEvents(ModelError):
    """Recurrent events ran past `max_events`."""


@program
def _reached(cohort: Cohort, params: Centred, log_w: Array, target: Array) -> Array:
    return cohort.time_to_reach(params, log_w, target)


@program
def _cumulative(cohort: Cohort, params: Centred, log_w: Array, stop: Array) -> Array:
    return cohort.cumulative(params, log_w, cohort.start, stop)


class Spans(NamedTuple):
    """What is left of each window."""

    start: np.ndarray
    stop: np.ndarray
    remains: np.ndarray


class Pieces(NamedTuple):
    rows: np.ndarray
    """For each row of the outcome, the design's row that has its covariates."""
    outcome: Outcome
    """In calendar time."""


@dataclass(frozen=True)
class Process:
    """Arrays of times run over the subjects, unless they are said to run over the windows."""

    design: Design
    by_row: Cohort
    windows: Windows
    visits: int | np.ndarray
    max_events: int
    entered: np.ndarray | None = None
    """When the state at risk was entered, if that need not be at the subject's origin."""

    @cached_property
    def cohort(self) -> Cohort:
        """By window, on the baseline's clock until the first event."""
        start = self._start - self._clock[self.windows.subject] if self._restarts else self._start
        cohort = self.by_row.take(filled(self.windows.rows)).replace(start=filled(start))
        if cohort.entry is None:
            return cohort
        return cohort.replace(entry=np.where(firsts(filled(self.windows.rows)), cohort.entry, 0))

    def cut(self, ends: np.ndarray) -> Spans:
        """No subject is lost: its entry counts."""
        windows, start = self.windows, self._start
        ends, origin = ends[windows.subject], windows.origin[windows.subject]
        stop, remains = np.maximum(start, np.minimum(windows.stop, ends)), start < ends
        if self.entered is None:
            return Spans(start, stop, remains | (start == origin))
        entered = self.entered[windows.subject]
        enters = (self.design.outcome.entry[windows.rows] > 0) & firsts(windows.rows)
        remains &= (entered <= windows.start) | (entered < windows.stop)
        remains = (remains | (start == origin) | enters) & np.isfinite(entered)
        return Spans(start, np.where(remains, stop, start), remains)

    def first_seen(self, times: np.ndarray, ends: np.ndarray) -> np.ndarray:
        """Each subject's first event, or infinity, from those that `cohort` gave by window."""
        subject, (start, stop, _) = self.windows.subject, self.cut(ends)
        times = _defined(times[: len(subject)])
        if self._restarts:
            times = np.maximum(times + self._clock[subject], _just_after(start))
        first, seen = np.full(len(ends), np.inf), times <= stop
        np.minimum.at(first, subject[seen], times[seen])
        return first

    def first(
        self, params: Centred, log_w: np.ndarray, ends: np.ndarray, rng: np.random.Generator
    ) -> np.ndarray:
        targets = filled(rng.exponential(size=len(self.windows.rows)))
        return self.first_seen(_reached(self.cohort, params, _defined(log_w), targets), ends)

    def single(self, first: np.ndarray, ends: np.ndarray, rng: np.random.Generator) -> Pieces:
        if self.design.outcome.kind == "interval":
            start, stop, _ = self.cut(ends)
            _finite(stop, "Inspections need an end")
            visits = self.visits
            shares = rng.random((visits - 1, len(stop))) if isinstance(visits, int) else None
            left, right = bracket(first[self.windows.subject], start, stop, visits, shares)
            return self._pieces(np.arange(len(left)), stop=left, upper=right)
        start, stop, remains = self.cut(np.minimum(ends, first))
        _finite(stop, "Some subjects never have the event")
        events = (stop == first[self.windows.subject]) & (stop > start)
        which = np.flatnonzero(remains)
        return self._pieces(which, stop=stop[which], events=events[which].astype(np.int64))

    def endless(self, ends: np.ndarray) -> Spans:
        """`cut`, for events that only the end of follow-up stops."""
        spans = self.cut(ends)
        _finite(spans.stop, "Recurrent events never end")
        return spans

    def recurrent(
        self,
        params: Centred,
        log_w: np.ndarray,
        spans: Spans,
        rng: np.random.Generator,
        means: np.ndarray | None = None,
    ) -> Pieces:
        """`means` are the cumulative hazards over the spans, where the caller has them."""
        start, stop, remains = spans
        kept = np.flatnonzero(remains)
        if self._restarts:
            owners, times = self._renewals(params, log_w, spans, rng)
        else:
            if means is None:
                means = _cumulative(self.cohort, params, log_w, filled(stop))
            means = _defined(np.where(stop > start, means[: len(stop)], 0.0))
            counts = self._few(rng.poisson(np.minimum(means, 1e15)))
            if self.design.outcome.kind == "counts":
                return self._pieces(kept, stop=stop[kept], counts=counts[kept])
            # Given their number, a Poisson process has its events uniform in cumulative hazard.
            owners = np.repeat(np.arange(len(counts)), counts)
            targets = means[owners] * (1 - rng.random(len(owners)))
            times = self._times(params, log_w, owners, start[owners], targets)
        which = np.concatenate([owners, kept])
        stops = np.concatenate([np.minimum(times, stop[owners]), stop[kept]])
        order = np.lexsort((stops, which))
        which, stops = which[order], stops[order]
        starts = np.where(firsts(which), start[which], np.roll(stops, 1))
        events = (order < len(owners)).astype(np.int64)
        return self._pieces(which, start=starts, stop=stops, events=events)

    def on_clock(self, outcome: Outcome, subject: np.ndarray) -> Outcome:
        """From calendar time to the baseline's clock, which differ for `Gaps`."""
        if not self._restarts:
            return outcome
        order = np.lexsort((outcome.stop, outcome.start, subject))
        opens = firsts(subject[order])
        resets = opens | np.roll(outcome.events[order] > 0, 1)
        at = np.where(opens, self._clock[subject[order]], np.roll(outcome.stop[order], 1))
        origin = np.empty(len(subject))
        origin[order] = at[resets][np.cumsum(resets) - 1]
        return outcome.since(np.where(outcome.idle, outcome.start, origin))

    @property
    def _restarts(self) -> bool:
        return self.design.outcome.origin is not None

    @cached_property
    def _start(self) -> np.ndarray:
        """By window."""
        if self.entered is None:
            return self.windows.start
        entered = self.entered[self.windows.subject]
        return np.maximum(self.windows.start, np.where(np.isfinite(entered), entered, 0.0))

    @cached_property
    def _clock(self) -> np.ndarray:
        """For `Gaps`, when the clock reads 0, until the first event."""
        origin = self.windows.origin
        if self.entered is None:
            return np.zeros(len(origin))
        return np.where(np.isfinite(self.entered) & (self.entered > origin), self.entered, 0.0)

    def _renewals(
        self, params: Centred, log_w: np.ndarray, spans: Spans, rng: np.random.Generator
    ) -> tuple[np.ndarray, np.ndarray]:
        """The window and the time of each event, when each event restarts the clock."""
        subject, clock = self.windows.subject, self._clock.copy()
        live = np.flatnonzero(spans.stop > spans.start)
        live = live[np.lexsort((spans.start[live], subject[live]))]
        opens, following = firsts(subject[live]), np.full(len(subject), -1)
        following[live] = np.where(np.roll(opens, -1), -1, np.roll(live, -1))
        current, counts = live[opens], np.zeros(len(subject), int)
        owners, found = [np.zeros(0, int)], [np.zeros(0)]
        while len(current):
            # In a window all gaps but the first are alike, so a busy subject draws many at once.
            shape = len(current), max(1, _EVENTS_A_CALL // len(current))
            stop = spans.stop[current]
            zero, which = clock[subject[current]], np.repeat(current, shape[1])
            start = np.zeros(shape)
            start[:, 0] = np.maximum(spans.start[current] - zero, 0)
            gaps = self._times(
                params, log_w, which, start.ravel(), rng.exponential(size=len(which))
            )
            gaps = np.maximum(gaps.reshape(shape), start + (_just_after(stop) - stop)[:, None])
            times = zero[:, None] + np.cumsum(gaps, axis=1)
            seen = times <= stop[:, None]
            owners.append(which[seen.ravel()])
            found.append(times[seen])
            counts[current] += seen.sum(axis=1)
            self._few(counts)
            clock[subject[current]] = np.where(seen, times, zero[:, None]).max(axis=1)
            current = np.where(seen[:, -1], current, following[current])
            current = current[current >= 0]
        return np.concatenate(owners), np.concatenate(found)

    def _times(
        self,
        params: Centred,
        log_w: np.ndarray,
        owners: np.ndarray,
        start: np.ndarray,
        targets: np.ndarray,
    ) -> np.ndarray:
        """When the hazards of these windows add up to the targets, in calls of one size."""
        times = np.empty(len(owners))
        for first in range(0, len(owners), _EVENTS_A_CALL):
            chunk = np.minimum(first + np.arange(_EVENTS_A_CALL), len(owners) - 1)
            cohort = self.cohort.take(owners[chunk]).replace(start=start[chunk])
            times[chunk] = _reached(cohort, params, log_w, targets[chunk])
        return _defined(times)

    def _few(self, counts: np.ndarray) -> np.ndarray:
        if (total := counts.sum(dtype=float)) > self.max_events:
            worst = self.design.clusters[self.cohort.cluster[counts.argmax()]]
            place = "cluster" if self.design.cluster_name else "row"
            raise TooManyEvents(
                f"These parameters gave {total:,.0f} events, most of all in {place} {worst}, and "
                f"max_events is {self.max_events:,}. Check the baseline against the unit of time; "
                "a frailty with a heavy tail can do this too. If it is meant, raise max_events."
            )
        return counts

    def _pieces(self, which: np.ndarray, **columns: Any) -> Pieces:
        rows, old = self.windows.rows[which], self.design.outcome
        blank, entry = Outcome.blank(old.kind, self._start[which]), old.entry[rows] * firsts(rows)
        return Pieces(rows, replace(blank, entry=entry, **columns))


def firsts(codes: np.ndarray) -> np.ndarray:
    """Where each run of equal codes begins."""
    return codes != np.concatenate([[-1], codes[:-1]])


def _just_after(times: np.ndarray) -> np.ndarray:
    """A table holds calendar times, in which a shorter gap would be lost."""
    return times * (1 + 4 * SAME_TIME)


def filled(values: np.ndarray) -> np.ndarray:
    """With the last repeated, so that data sets of about one size share a compilation."""
    return np.concatenate([values, np.full(padded(len(values)) - len(values), values[-1])])


def _defined(values: np.ndarray) -> np.ndarray:
    if np.isnan(values).any():
        raise ModelError(
            "The hazard or the frailty is undefined at these parameters. Move any that is at the "
            "edge of its range, and check the baseline against the unit of time."
        )
    return values


def _finite(stop: np.ndarray, reason: str) -> None:
    if not np.isfinite(stop).all():
        raise ModelError(f"{reason}, so give censoring a finite time or a distribution.")
