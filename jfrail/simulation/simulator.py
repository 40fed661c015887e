"""A model and a scheme of follow-up, which turn parameters into new outcomes."""

from collections.abc import Iterable, Iterator, Mapping
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from jax import Array

from jfrail.core import limits
from jfrail.core.arrays import as_key, seed_from
from jfrail.core.compiling import program
from jfrail.core.errors import ModelError
from jfrail.data.design import Design, Outcome
from jfrail.data.design.subjects import subjects_of
from jfrail.data.design.windows import Windows, windows_of
from jfrail.density.bound import BoundModel
from jfrail.density.follow_up import bracket
from jfrail.density.layout import padded
from jfrail.density.simulation import Cohort
from jfrail.sampling.options import whole_number
from jfrail.simulation.censoring import (
    Censoring,
    checked_share,
    dropout_rate,
    read_censoring,
    read_visits,
)
from jfrail.simulation.effects import TRUE_EFFECT, DrawnEffects, given_effects

Centred = Mapping[str, Any]
"""Centred parameters, as NumPy or JAX arrays."""

MAX_EVENTS = 1_000_000
PILOT_SUBJECTS = 50_000
"""So many are simulated to set a dropout rate, which is then within about 0.005 of its target."""
TRUE_FRAILTY = "true_frailty"
_EVENTS_A_CALL = 1024


class TooManyEvents(ModelError):
    """Recurrent events ran past `max_events`."""


@program
def _first_events(cohort: Cohort, params: Centred, seed: Array) -> tuple[Array, Array]:
    return cohort.frailties_and_times(params, as_key(seed))


@program
def _expected(cohort: Cohort, params: Centred, seed: Array, stop: Array) -> tuple[Array, Array]:
    log_w = cohort.log_frailties(params, as_key(seed))
    return log_w, cohort.cumulative(params, log_w, cohort.start, stop)


@program
def _reached(cohort: Cohort, params: Centred, log_w: Array, target: Array) -> Array:
    return cohort.time_to_reach(params, log_w, target)


class Drawn(NamedTuple):
    rows: np.ndarray
    """For each row of the outcome, the design's row that has its covariates."""
    outcome: Outcome
    log_w: np.ndarray
    """By cluster and period."""
    effects: Mapping[str, np.ndarray] = {}
    """By the design's rows."""

    def true_columns(self, cluster: np.ndarray) -> dict[str, np.ndarray]:
        """The frailties and the effects. `cluster` is by the design's rows."""
        effects = {name: values[self.rows] for name, values in self.effects.items()}
        with np.errstate(over="ignore"):
            periods = np.exp(self.log_w[cluster[self.rows]]).T
        if len(periods) == 1:
            return {TRUE_FRAILTY: periods[0]} | effects
        return {f"{TRUE_FRAILTY}_{place}": w for place, w in enumerate(periods, 1)} | effects


@dataclass(frozen=True)
class Simulator:
    """Its methods take centred parameters, and draw all their chance from `rng`."""

    bound: BoundModel
    windows: Windows
    censoring: Censoring
    visits: int | np.ndarray
    max_events: int
    frailties: bool = False

    def table(self, params: Centred, rng: np.random.Generator) -> pd.DataFrame:
        """The model's table with a new outcome, which the same formula reads."""
        design, drawn = self.bound.design, self.draw(params, rng)
        table = design.with_outcome(drawn.rows, drawn.outcome)
        if self.frailties:
            table = table.assign(**drawn.true_columns(design.covariates.cluster))
        is_resplit = self.windows.recurrent and self.bound.design.outcome.kind == "start_stop"
        return table.reset_index(drop=True) if is_resplit else table

    def design(self, params: Centred, rng: np.random.Generator) -> Design:
        """The same with no formula to read. Its `table` still holds the old outcome."""
        rows, outcome, *_ = self.draw(params, rng)
        return replace(self.bound.design.take(rows), outcome=outcome)

    def draw(self, params: Centred, rng: np.random.Generator) -> Drawn:
        if self.bound.effects.terms:
            effects = DrawnEffects(self.bound, params, rng).by_row()
            bound, rest = given_effects(self.bound, params, effects)
            return replace(self, bound=bound).draw(rest, rng)._replace(effects=effects)
        windows, old = self.windows, self.bound.design.outcome
        ends = self.censoring.times(windows.origin, rng)
        if windows.recurrent:
            log_w, which, columns = self._recurrent(params, ends, rng)
        else:
            log_w, first = self._subject_events(params, ends, rng)
            which, columns = self._single(first, ends, rng)
        rows, blank = windows.rows[which], Outcome.blank(old.kind, windows.start[which])
        is_first_piece = np.append(True, np.diff(rows) > 0)
        entry = np.where(is_first_piece, old.entry[rows], 0.0)
        return Drawn(rows, replace(blank, entry=entry, **columns), log_w)

    def waits(self, params: Centred, rng: np.random.Generator) -> np.ndarray:
        """Each subject's time from its start to its first event, or infinity if none is seen."""
        ends = self.censoring.times(self.windows.origin, rng)
        return self._subject_events(params, ends, rng)[1] - self.windows.origin

    def aimed(self, params: Centred, share: float | None) -> "Simulator":
        """With dropout that censors this share of subjects on average, whatever the seed."""
        if (share := checked_share(share)) is None:
            return self
        rate = dropout_rate(np.concatenate([*self._pilot_waits(params)]), share)
        return replace(self, censoring=self.censoring._replace(dropout_rate=rate))

    def _pilot_waits(self, params: Centred) -> Iterator[np.ndarray]:
        rng, copies = np.random.default_rng(0), -(-PILOT_SUBJECTS // len(self.windows.origin))
        if not self.bound.effects.terms:
            yield from (self.waits(params, rng) for _ in range(copies))
            return
        # A few centres would be a poor sample of the effects, so each subject takes its own.
        # Only survival to entry makes its chances depend on those of its cluster's other members.
        design, pool = self.bound.design, DrawnEffects(self.bound, params, rng, pooled=True)
        units = design.covariates.cluster
        if self.bound.frailty.is_constant or not design.outcome.entry.any():
            units = np.zeros_like(units)
            units[self.windows.rows] = self.windows.subject
        for _ in range(copies):
            bound, rest = given_effects(self.bound, params, pool.by_row(units, rng))
            yield replace(self, bound=bound).waits(rest, rng)

    @property
    def _cohort(self) -> Cohort:
        rows = _filled(self.windows.rows)
        cohort = self.bound.cohort.take(rows).replace(start=_filled(self.windows.start))
        if cohort.entry is None:
            return cohort
        return cohort.replace(entry=np.where(np.append(True, np.diff(rows) > 0), cohort.entry, 0))

    def _cut(self, ends: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Where each window stops, and which remain. No subject is lost: its entry counts."""
        windows = self.windows
        ends, start = ends[windows.subject], windows.start
        remains = (start < ends) | (start == windows.origin[windows.subject])
        return np.maximum(start, np.minimum(windows.stop, ends)), remains

    def _subject_events(
        self, params: Centred, ends: np.ndarray, rng: np.random.Generator
    ) -> tuple[np.ndarray, np.ndarray]:
        """The log frailties, and each subject's first event that is seen."""
        log_w, times = _first_events(self._cohort, params, seed_from(rng))
        times = _defined(times[: len(self.windows.rows)])
        first = np.full(len(ends), np.inf)
        seen = times <= self._cut(ends)[0]
        np.minimum.at(first, self.windows.subject[seen], times[seen])
        return log_w, first

    def _single(
        self, first: np.ndarray, ends: np.ndarray, rng: np.random.Generator
    ) -> tuple[np.ndarray, dict[str, Any]]:
        windows = self.windows
        if self.bound.design.outcome.kind == "interval":
            stop = _finite(self._cut(ends)[0], "Inspections need an end")
            visits = self.visits
            shares = rng.random((visits - 1, len(stop))) if isinstance(visits, int) else None
            left, right = bracket(first, windows.start, stop, visits, shares)
            return np.arange(len(left)), {"stop": left, "upper": right}
        stop, remains = self._cut(np.minimum(ends, first))
        _finite(stop, "Some subjects never have the event")
        events = (stop == first[windows.subject]) & (stop > windows.start)
        which = np.flatnonzero(remains)
        return which, {"stop": stop[which], "events": events[which].astype(np.int64)}

    def _recurrent(
        self, params: Centred, ends: np.ndarray, rng: np.random.Generator
    ) -> tuple[np.ndarray, np.ndarray, dict[str, Any]]:
        cohort, start, (stop, remains) = self._cohort, self.windows.start, self._cut(ends)
        _finite(stop, "Recurrent events never end")
        log_w, means = _expected(cohort, params, seed_from(rng), _filled(stop))
        means = _defined(np.where(stop > start, means[: len(stop)], 0.0))
        counts = rng.poisson(np.minimum(means, 1e15))
        if (total := counts.sum(dtype=float)) > self.max_events:
            design = self.bound.design
            worst = design.clusters[cohort.cluster[counts.argmax()]]
            place = "cluster" if design.cluster_name else "row"
            raise TooManyEvents(
                f"These parameters gave {total:,.0f} events, most of all in {place} {worst}, and "
                f"max_events is {self.max_events:,}. Check the baseline against the unit of time; "
                "a frailty with a heavy tail can do this too. If it is meant, raise max_events."
            )
        kept = np.flatnonzero(remains)
        if self.bound.design.outcome.kind == "counts":
            return log_w, kept, {"stop": stop[kept], "counts": counts[kept]}

        # Given their number, a Poisson process has its events uniform in cumulative hazard.
        owners = np.repeat(np.arange(len(counts)), counts)
        targets, times = means[owners] * (1 - rng.random(len(owners))), np.empty(len(owners))
        for first in range(0, len(owners), _EVENTS_A_CALL):
            chunk = np.minimum(first + np.arange(_EVENTS_A_CALL), len(owners) - 1)
            times[chunk] = _reached(cohort.take(owners[chunk]), params, log_w, targets[chunk])
        which = np.concatenate([owners, kept])
        stops = np.concatenate([np.minimum(_defined(times), stop[owners]), stop[kept]])
        order = np.lexsort((stops, which))
        which, stops = which[order], stops[order]
        starts = np.where(np.append(True, np.diff(which) > 0), start[which], np.roll(stops, 1))
        events = (order < len(owners)).astype(np.int64)
        return log_w, which, {"start": starts, "stop": stops, "events": events}


def _filled(values: np.ndarray) -> np.ndarray:
    """With the last repeated, so that data sets of about one size share a compilation."""
    return np.concatenate([values, np.full(padded(len(values)) - len(values), values[-1])])


def _defined(values: np.ndarray) -> np.ndarray:
    if np.isnan(values).any():
        raise ModelError(
            "The hazard or the frailty is undefined at these parameters. Move any that is at the "
            "edge of its range, and check the baseline against the unit of time."
        )
    return values


def _finite(stop: np.ndarray, reason: str) -> np.ndarray:
    if not np.isfinite(stop).all():
        raise ModelError(f"{reason}, so give censoring a finite time or a distribution.")
    return stop


def simulator_of(
    bound: BoundModel,
    *,
    censoring: Any = None,
    censoring_rate: float | None = None,
    recurrent: bool | None = None,
    subject: str | None = None,
    visits: Any = None,
    max_events: int = MAX_EVENTS,
    frailties: bool = False,
) -> Simulator:
    """Check the options of `Model.simulate`. `aimed` then applies `censoring_rate`."""
    design, outcome = bound.design, bound.design.outcome
    subjects = subjects_of(design, subject, recurrent)
    subjects.warn_if_doubtful("Name the column of subjects with subject=.")
    windows = windows_of(design, subjects)
    resplit = windows.recurrent and outcome.kind == "start_stop"
    if resplit and design.cluster_name is None and not bound.frailty.is_constant:
        raise ModelError(
            "With no cluster() term every row has its own frailty, which recurrent events "
            "cannot keep when they split a row. Add cluster(id), or use frailty='none'."
        )
    if visits is not None and outcome.kind != "interval":
        raise ModelError("visits is for an outcome Interval(left, right) alone.")
    inspections = read_visits(visits)
    if censoring is None and isinstance(inspections, np.ndarray):
        censoring = inspections[-1]
    elif censoring is None and checked_share(censoring_rate) is None:
        censoring = float(outcome.last_time.max())
    max_events = whole_number("max_events", max_events, 1)
    limits.check(limits.ROWS, max_events, "A table of max_events events")
    check_frailties(frailties, design.columns, design)
    return Simulator(bound, windows, read_censoring(censoring), inspections, max_events, frailties)


def check_frailties(frailties: Any, columns: Iterable[str], design: Design) -> None:
    """`columns` must not be written over."""
    if not isinstance(frailties, bool | np.bool_):
        raise ModelError(
            f"frailties must be True or False; got {frailties!r}. The family is named by frailty."
        )
    written = (TRUE_FRAILTY, *(f"{TRUE_EFFECT}_{own.name}" for own in design.groupings))
    for name in columns:
        if frailties and name.startswith(written):
            raise ModelError(
                f"frailties=True writes the column {name}, which the formula uses. Rename it."
            )
