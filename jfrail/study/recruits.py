"""Whom a design recruits, and the tables that are drawn of them."""

import math
from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd

from jfrail.core import limits
from jfrail.data.design import Outcome
from jfrail.data.design.at_risk import AtRisk
from jfrail.data.design.evaluate import Evaluator
from jfrail.data.design.groupings import read_groupings
from jfrail.data.design.windows import Windows
from jfrail.density.bound import Bound, BoundModel
from jfrail.density.effects.build import levels_of
from jfrail.density.joint import JointModel
from jfrail.simulation.censoring import Censoring
from jfrail.simulation.coding import Coding
from jfrail.simulation.distributions import draw_times
from jfrail.simulation.recruitment import Columns, Recruitment
from jfrail.simulation.simulator import PILOT_SUBJECTS, Centred, JointSimulator, Simulator


@dataclass(frozen=True)
class Population:
    """Whom a study recruits. Every data set drawn from it has new covariates and entry times."""

    bound: Bound
    """The model, on made-up rows that only give the formulas their names and levels."""
    recruitment: Recruitment
    codings: Mapping[str, Coding]
    recurrent: tuple[str, ...]
    entry: Any
    censoring: Censoring
    visits: int | np.ndarray
    max_events: int
    frailties: bool

    def _recruit(
        self, rng: np.random.Generator, complete: bool, copies: int = 1
    ) -> tuple[Columns, Simulator | JointSimulator]:
        """New subjects, and their simulator, whose designs keep the made-up `table`."""
        template, recruitment = self.bound, self.recruitment.times(copies)
        clusters, sizes = recruitment.clusters, recruitment.sizes(rng)
        limits.check(limits.ROWS, count := int(sizes.sum()), "The design")
        cluster, subjects = np.repeat(np.arange(clusters), sizes), np.arange(count)
        columns = {"id": cluster + 1, "subject": subjects + 1}
        if template.design.groupings:
            # Each copy repeats the labels, since a map or a pedigree knows no others.
            copy, place = np.divmod(cluster, self.recruitment.clusters)
            columns = {"id": place + 1, "subject": columns["subject"] - copy.searchsorted(copy)}
        columns |= recruitment.covariates(cluster, rng)
        origin = np.zeros(count)
        if self.entry is not None:
            columns["entry"] = origin = draw_times("entry", self.entry, count, rng)

        outcomes, windows = {}, {}
        for name, own in template.outcomes.items():
            design, blank = own.design, Outcome.blank(own.design.outcome.kind, origin)
            clock = np.zeros(count) if design.parsed.gaps else None
            design = replace(
                design,
                outcome=replace(blank, entry=origin * bool(design.parsed.entry), origin=clock),
                covariates=self.codings[name].covariates(columns, cluster, complete),
                clusters=pd.RangeIndex(1, clusters + 1),
                subject=None if design.subject is None else subjects,
                notes=(),
            )
            own = replace(own, design=design)
            outcomes[name] = _with_levels(own, columns) if design.groupings else own
            windows[name] = self._windows(blank.kind, origin, name in self.recurrent)
        follow_up = self.censoring, self.visits, self.max_events
        if not isinstance(template, JointModel):
            return columns, Simulator(outcomes[""], windows[""], *follow_up)
        designs = {name: own.design for name, own in outcomes.items()}
        joint = replace(
            template.design, outcomes=designs, subjects=dict.fromkeys(designs, subjects)
        )
        at_risk = AtRisk(joint, windows, origin, np.zeros(count, int))
        bound = replace(template, design=joint, alone=outcomes)
        return columns, JointSimulator(bound, at_risk, *follow_up)

    def _windows(self, kind: str, origin: np.ndarray, recurrent: bool) -> Windows:
        """Counts are taken between visits; any other subject has a single, open window."""
        visits = self.visits if kind == "counts" and np.ndim(self.visits) else np.zeros(0)
        edges = np.maximum(np.concatenate([[0.0], np.ravel(visits), [np.inf]]), origin[:, None])
        subject, place = np.nonzero(edges[:, 1:] > edges[:, :-1])
        start, stop = edges[subject, place], edges[subject, place + 1]
        return Windows(subject, subject, start, stop, origin, recurrent)

    def example(self) -> Bound:
        """The model on one set of recruits, which is always the same."""
        return self._recruit(np.random.default_rng(1), False)[1].bound

    def with_levels(self) -> "Population":
        """Whose model has the normal effects of those recruits."""
        if not self.bound.design.groupings:
            return self
        example, outcomes = self.example().outcomes, self.bound.outcomes.items()
        alone = {name: replace(own, levels=example[name].levels) for name, own in outcomes}
        is_joint = isinstance(self.bound, JointModel)
        return replace(self, bound=replace(self.bound, alone=alone) if is_joint else alone[""])  # type: ignore[type-var]

    def pilot(self) -> Simulator | JointSimulator:
        """A large sample of the population, which is always the same."""
        own = self.recruitment
        copies = math.ceil(PILOT_SUBJECTS / round(own.clusters * own.mean_size))
        columns, pilot = self._recruit(np.random.default_rng(1), False, copies)
        if isinstance(pilot, JointSimulator):
            return pilot
        design = replace(pilot.bound.design, table=pd.DataFrame(columns))
        return replace(pilot, bound=replace(pilot.bound, design=design))

    def aimed(self, params: Centred, share: float | None) -> "Population":
        """With dropout that censors this share of the whole population."""
        if share is None:
            return self
        return replace(self, censoring=self.pilot().aimed(params, share).censoring)

    def table(self, params: Centred, rng: np.random.Generator, complete: bool = True) -> Any:
        """Or one for each outcome. With `complete`, a factor must have its reference level."""
        recruits, simulator = self._recruit(rng, complete)
        drawn, tables, true = (
            simulator.draw(params, rng),
            dict[str, Columns](),
            dict[str, Columns](),
        )
        is_shared = isinstance(self.bound, JointModel) and self.bound.design.shares_table
        for name, own in (drawn if isinstance(drawn, dict) else {"": drawn}).items():
            key = "" if is_shared else name
            columns = tables.setdefault(
                key, {x: values[own.rows] for x, values in recruits.items()}
            )
            columns |= _outcome_columns(own.outcome.on_calendar(), name if is_shared else "status")
            if self.frailties:
                cluster = simulator.bound.outcomes[name].design.covariates.cluster
                true.setdefault(key, {}).update(own.true_columns(cluster))
        frames = {
            key: pd.DataFrame(own | true.get(key, {}), copy=False) for key, own in tables.items()
        }
        return frames.get("", frames)


def _with_levels(bound: BoundModel, columns: Columns) -> BoundModel:
    """With the levels that these recruits have, checked as those of a fit would be."""
    design, blank = bound.design, bound.design.outcome
    data = Evaluator(pd.DataFrame(columns, copy=False), design.memory)
    groupings, level, z = read_groupings(design.parsed, data)
    covariates = replace(design.covariates, level=level, z=z)
    # Any outcome will do: it only scales the default priors, which a simulation never reads.
    outcome = replace(blank, stop=blank.start + 1, events=blank.events + 1)
    design = replace(design, covariates=covariates, groupings=groupings, outcome=outcome)
    has_frailty = not bound.frailty.is_constant
    design, levels = levels_of(design, bound.levels.structures, bound.link, has_frailty)
    return replace(bound, design=replace(design, outcome=blank), levels=levels)


def _outcome_columns(outcome: Outcome, status: str) -> dict[str, np.ndarray]:
    return {
        "right": {"time": outcome.stop, status: outcome.events},
        "start_stop": {"start": outcome.start, "stop": outcome.stop, status: outcome.events},
        "counts": {"start": outcome.start, "stop": outcome.stop, "count": outcome.counts},
        "interval": {"left": outcome.stop, "right": outcome.upper},
    }[outcome.kind]
