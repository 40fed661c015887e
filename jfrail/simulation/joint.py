"""Several outcomes of the same subjects, whose events compete."""

from collections.abc import Iterator, Mapping
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np
import pandas as pd
from jax import Array

from jfrail.core.arrays import as_key, seed_from
from jfrail.core.compiling import program
from jfrail.data.design import Outcome
from jfrail.data.design.at_risk import AtRisk
from jfrail.data.design.joint import JointDesign
from jfrail.data.design.windows import Windows
from jfrail.density.joint import JointModel
from jfrail.density.simulation import Cohort, Passage, log_frailties, passage
from jfrail.simulation.base import PILOT_SUBJECTS, Drawn, Scheme
from jfrail.simulation.censoring import Censoring
from jfrail.simulation.effects import DrawnEffects, given_effects, without_effects
from jfrail.simulation.process import Centred, Pieces, Process, firsts

Columns = dict[str, np.ndarray]


@program
def _log_frailties(cohorts: tuple[Cohort, ...], params: Centred, seed: Array) -> Array:
    return log_frailties(cohorts, params, as_key(seed))


class _Course(NamedTuple):
    """All that is drawn before the events that move nobody."""

    processes: list[Process]
    log_w: np.ndarray
    ends: np.ndarray
    passage: Passage


@dataclass(frozen=True)
class JointSimulator(Scheme):
    bound: JointModel
    at_risk: AtRisk
    censoring: Censoring
    visits: int | np.ndarray
    max_events: int
    frailties: bool = False

    @property
    def windows(self) -> Mapping[str, Windows]:
        return self.at_risk.windows

    def table(
        self, params: Centred, rng: np.random.Generator
    ) -> pd.DataFrame | dict[str, pd.DataFrame]:
        """The model's table, or its dict of tables, with new outcomes."""
        design, drawn = self.at_risk.design, self.draw(params, rng)
        written = design.with_outcomes(
            {name: own.rows for name, own in drawn.items()},
            {name: own.outcome for name, own in drawn.items()},
        )
        tables = dict.fromkeys(drawn, written) if isinstance(written, pd.DataFrame) else written
        true: dict[str, np.ndarray] = {}
        for name, own in drawn.items():
            if self.frailties:
                columns = own.true_columns(design.outcomes[name].covariates.cluster)
                true = true | columns if design.shares_table else columns
            tables[name] = table = tables[name].assign(**true).reset_index(drop=True)
        return table if design.shares_table else tables

    def design(self, params: Centred, rng: np.random.Generator) -> JointDesign:
        """The same with no formula to read. Its tables still hold the old outcomes."""
        drawn = self.draw(params, rng)
        design = self.at_risk.design.take({name: own.rows for name, own in drawn.items()})
        designs = design.outcomes.items()
        outcomes = {name: replace(own, outcome=drawn[name].outcome) for name, own in designs}
        return replace(design, outcomes=outcomes)

    def draw(self, params: Centred, rng: np.random.Generator) -> dict[str, Drawn]:
        design, drawn = self.at_risk.design, DrawnEffects(self.bound, params, rng)
        model = self.bound.with_design(design)
        effects = [drawn.by_row(own) for own in model.outcomes.values()]
        params = without_effects(params)
        processes, log_w, ends, moves = self._course(params, effects, rng)
        subjects, pieces, exits = [design.subjects[name] for name in design.outcomes], [], []
        for place, (process, codes) in enumerate(zip(processes, subjects, strict=True)):
            source, old = design.states.source[place], process.design.outcome.on_calendar()
            end = np.minimum(np.minimum(ends, moves.left[source]), moves.absorbed)
            # A row with no start, or of a state that the subject began beyond, cannot move.
            stays = (self.at_risk.initial[codes] > source) | (old.kind in ("right", "interval"))
            exits.append(np.where(stays, old.start, end[codes]))
            if place in moves.events:
                pieces.append(process.single(moves.events[place], end, rng))
            elif process.windows.recurrent:
                pieces.append(process.recurrent(params, log_w, process.endless(end), rng))
            else:
                pieces.append(process.single(process.first(params, log_w, end, rng), end, rng))
        if design.shares_table:
            pieces = _on_common_rows(pieces, exits)
        return {
            name: Drawn(own.rows, process.on_clock(own.outcome, codes[own.rows]), log_w, true)
            for name, process, own, codes, true in zip(
                design.outcomes, processes, pieces, subjects, effects, strict=True
            )
        }

    @property
    def _awaited(self) -> str:
        return "event that ends follow-up" if self.bound.design.states.absorbing else "event"

    def _pilot_waits(self, params: Centred) -> Iterator[np.ndarray]:
        rng, (design, _, origin, _) = np.random.default_rng(0), self.at_risk
        pool = DrawnEffects(self.bound, params, rng, pooled=True)
        outcomes, params = self.bound.with_design(design).outcomes, without_effects(params)
        units, count = design.subjects, len(origin)
        if any(own.outcome.entry.any() for own in design.outcomes.values()):
            units = {name: own.covariates.cluster for name, own in design.outcomes.items()}
            count = len(design.clusters)
        for _ in range(-(-PILOT_SUBJECTS // len(origin))):
            chosen = pool.chosen(count, rng)
            effects = [pool.by_row(own, chosen, units[name]) for name, own in outcomes.items()]
            processes, log_w, ends, moves = self._course(params, effects, rng)
            if moves.events:
                yield moves.absorbed - origin
            else:
                yield np.min([x.first(params, log_w, ends, rng) for x in processes], 0) - origin

    def _course(self, params: Centred, effects: list[Columns], rng: np.random.Generator) -> _Course:
        design, windows, origin, initial = self.at_risk
        outcomes, processes = self.bound.with_design(design).outcomes.items(), []
        for (name, own), hazard, true in zip(outcomes, self.bound.hazards, effects, strict=True):
            cohort = given_effects(own, true).cohort
            hazard = cohort.hazard.replace(prefix=hazard.prefix, fixed_loading=hazard.fixed_loading)
            cohort = cohort.replace(hazard=hazard)
            processes.append(
                Process(own.design, cohort, windows[name], self.visits, self.max_events)
            )
        ends = self.censoring.times(origin, rng)
        log_w = _log_frailties(tuple(own.cohort for own in processes), params, seed_from(rng))

        def first_event(place: int, entered: np.ndarray) -> np.ndarray:
            return replace(processes[place], entered=entered).first(params, log_w, ends, rng)

        moves = passage(design.states, initial, origin, first_event)
        pairs = zip(processes, design.states.source, strict=True)
        processes = [replace(own, entered=moves.entered[source]) for own, source in pairs]
        return _Course(processes, log_w, ends, moves)


def _on_common_rows(pieces: list[Pieces], exits: list[np.ndarray]) -> list[Pieces]:
    """Every outcome's rows, split wherever any one's are.

    Where an outcome is not at risk its row has no length, and stands at its time in `exits`,
    which run over the design's rows.
    """
    inner = [np.diff(own.rows, append=-1) == 0 for own in pieces]
    lasts = np.unique(np.concatenate([own.rows for own in pieces]))
    rows = np.concatenate([*(own.rows[x] for own, x in zip(pieces, inner, strict=True)), lasts])
    cuts = [own.outcome.stop[x] for own, x in zip(pieces, inner, strict=True)]
    upper = np.concatenate([*cuts, np.full(len(lasts), np.inf)])
    order = np.lexsort((upper, rows))
    places = np.split(np.argsort(order), np.cumsum([len(own) for own in cuts]))
    rows, upper = rows[order], upper[order]
    opens = firsts(rows)
    lower = np.where(opens, -np.inf, np.roll(upper, 1))

    found = []
    for (own, outcome), is_inner, place, exit in zip(pieces, inner, places, exits, strict=False):
        heads, tails = firsts(own), ~is_inner
        start, stop, entry = exit.copy(), exit.copy(), np.zeros(len(exit))
        start[own[heads]], entry[own[heads]] = outcome.start[heads], outcome.entry[heads]
        stop[own[tails]] = outcome.stop[tails]
        start, stop = start[rows], stop[rows]
        new = Outcome.blank(outcome.kind, np.clip(lower, start, stop))
        new = replace(new, stop=np.clip(upper, start, stop), entry=entry[rows] * opens)
        # What a row's last piece records goes to the common row in which that piece ends.
        closing = np.flatnonzero((lower < stop) & (stop <= upper) & np.isin(rows, own))
        for name in ("events", "counts", "upper"):
            getattr(new, name)[closing] = getattr(outcome, name)[tails]
        new.events[place] = 1
        found.append(Pieces(rows, new))
    return found
