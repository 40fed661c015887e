"""A model and a scheme of follow-up, which turn parameters into new outcomes."""

from collections.abc import Iterable, Iterator
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd
from jax import Array

from jfrail.core import limits
from jfrail.core.arrays import as_key, seed_from
from jfrail.core.compiling import program
from jfrail.core.errors import ModelError
from jfrail.data.design import Design
from jfrail.data.design.at_risk import at_risk, check_options
from jfrail.data.design.joint import JointDesign
from jfrail.data.design.subjects import subjects_of
from jfrail.data.design.windows import Windows, windows_of
from jfrail.density.bound import Bound, BoundModel
from jfrail.density.joint import JointModel
from jfrail.density.simulation import Cohort
from jfrail.sampling.options import whole_number
from jfrail.simulation.base import PILOT_SUBJECTS, TRUE_FRAILTY, Drawn, Scheme
from jfrail.simulation.censoring import Censoring, checked_share, read_censoring, read_visits
from jfrail.simulation.effects import TRUE_EFFECT, DrawnEffects, given_effects, without_effects
from jfrail.simulation.joint import JointSimulator
from jfrail.simulation.process import Centred, Process, TooManyEvents, filled

__all__ = [
    "MAX_EVENTS",
    "PILOT_SUBJECTS",
    "Centred",
    "JointSimulator",
    "Simulator",
    "TooManyEvents",
    "check_frailties",
    "simulator_of",
]

MAX_EVENTS = 1_000_000


@program
def _first_events(cohort: Cohort, params: Centred, seed: Array) -> tuple[Array, Array]:
    return cohort.frailties_and_times(params, as_key(seed))


@program
def _expected(cohort: Cohort, params: Centred, seed: Array, stop: Array) -> tuple[Array, Array]:
    log_w = cohort.log_frailties(params, as_key(seed))
    return log_w, cohort.cumulative(params, log_w, cohort.start, stop)


@dataclass(frozen=True)
class Simulator(Scheme):
    """Of one outcome."""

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
        effects = DrawnEffects(self.bound, params, rng).by_row(self.bound)
        process, params = self._process(effects), without_effects(params)
        ends, seed = self.censoring.times(self.windows.origin, rng), seed_from(rng)
        if self.windows.recurrent:
            spans = process.endless(ends)
            log_w, means = _expected(process.cohort, params, seed, filled(spans.stop))
            rows, outcome = process.recurrent(params, log_w, spans, rng, means)
        else:
            log_w, times = _first_events(process.cohort, params, seed)
            rows, outcome = process.single(process.first_seen(times, ends), ends, rng)
        return Drawn(rows, process.on_clock(outcome, self._subjects[rows]), log_w, effects)

    def _pilot_waits(self, params: Centred) -> Iterator[np.ndarray]:
        rng, origin, design = np.random.default_rng(0), self.windows.origin, self.bound.design
        # A few centres would be a poor sample of the effects, so each subject takes its own.
        # Only survival to entry makes its chances depend on those of its cluster's other members.
        pool, units = DrawnEffects(self.bound, params, rng, pooled=True), design.covariates.cluster
        if self.bound.frailty.is_constant or not design.outcome.entry.any():
            units = self._subjects
        for _ in range(-(-PILOT_SUBJECTS // len(origin))):
            chosen = pool.chosen(units.max() + 1, rng)
            process = self._process(pool.by_row(self.bound, chosen, units))
            ends = self.censoring.times(origin, rng)
            times = _first_events(process.cohort, without_effects(params), seed_from(rng))[1]
            yield process.first_seen(times, ends) - origin

    @property
    def _subjects(self) -> np.ndarray:
        """By the design's rows, for those that have a window."""
        subjects = np.zeros_like(self.bound.design.covariates.cluster)
        subjects[self.windows.rows] = self.windows.subject
        return subjects

    def _process(self, effects: dict[str, np.ndarray]) -> Process:
        cohort = given_effects(self.bound, effects).cohort
        return Process(self.bound.design, cohort, self.windows, self.visits, self.max_events)


def simulator_of(
    bound: Bound,
    *,
    censoring: Any = None,
    censoring_rate: float | None = None,
    recurrent: bool | None = None,
    subject: str | None = None,
    visits: Any = None,
    max_events: int = MAX_EVENTS,
    frailties: bool = False,
) -> Simulator | JointSimulator:
    """Check the options of `Model.simulate`. `aimed` then applies `censoring_rate`."""
    designs = bound.design.outcomes
    if visits is not None and all(own.outcome.kind != "interval" for own in designs.values()):
        raise ModelError("visits is for an outcome Interval(left, right) alone.")
    inspections = read_visits(visits)
    if censoring is None and isinstance(inspections, np.ndarray):
        censoring = inspections[-1]
    elif censoring is None and checked_share(censoring_rate) is None:
        censoring = max(
            float(own.outcome.on_calendar().last_time.max()) for own in designs.values()
        )
    max_events = whole_number("max_events", max_events, 1)
    limits.check(limits.ROWS, max_events, "A table of max_events events")
    check_frailties(frailties, (x for own in designs.values() for x in own.columns), bound.design)
    options = (read_censoring(censoring), inspections, max_events, frailties)

    if isinstance(bound, JointModel):
        check_options(bound.design, subject, recurrent)
        risks = at_risk(bound.design, recurrent)
        _check_splitting(bound, risks.windows)
        return JointSimulator(bound, risks, *options)
    subjects = subjects_of(bound.only.design, subject, recurrent)
    subjects.warn_if_doubtful("Name the column of subjects with subject=.")
    windows = windows_of(bound.only.design, subjects)
    _check_splitting(bound, {"": windows})
    return Simulator(bound.only, windows, *options)


def _check_splitting(bound: Bound, windows: dict[str, Windows]) -> None:
    design = bound.design
    kinds = {name: own.outcome.kind for name, own in design.outcomes.items()}
    if not any(windows[name].recurrent and kind == "start_stop" for name, kind in kinds.items()):
        return
    if design.cluster_name is None and not bound.frailty.is_constant:
        raise ModelError(
            "With no cluster() term every row has its own frailty, which recurrent events "
            "cannot keep when they split a row. Add cluster(id), or use frailty='none'."
        )
    others = [name for name, kind in kinds.items() if kind != "start_stop"]
    if others and isinstance(design, JointDesign) and design.shares_table:
        raise ModelError(
            f"Recurrent events split the rows of the table, which those of {others[0]!r} cannot "
            "follow. Give each outcome a table of its own, with a dict as data."
        )


def check_frailties(frailties: Any, columns: Iterable[str], design: Design | JointDesign) -> None:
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
