"""Several outcomes of the same subjects, each with a design of its own."""

from collections.abc import Mapping
from dataclasses import dataclass, field, replace

import numpy as np
import pandas as pd

from jfrail.data.design.arrays import Outcome
from jfrail.data.design.build import Design
from jfrail.data.design.evaluate import Evaluator
from jfrail.data.design.groupings import Grouping
from jfrail.data.design.records import about
from jfrail.data.design.request import Request
from jfrail.data.design.shorthand import censoring_code
from jfrail.data.design.states import States
from jfrail.data.design.writeback import write_outcomes

__all__ = ["JointDesign", "Request"]


@dataclass(frozen=True, eq=False)
class JointDesign:
    """All the outcomes have the same `clusters`, and the same levels in a grouping of one name."""

    outcomes: Mapping[str, Design]
    states: States
    terminal: tuple[str, ...]
    """The outcomes that were declared so, whose loadings are free by default."""
    subjects: Mapping[str, np.ndarray] = field(repr=False)
    """For each outcome, each row's subject, in one numbering for all."""
    recurrent: tuple[str, ...]
    """The outcomes that a subject can have more than once."""
    shares_table: bool
    """Whether the user gave one table for all the outcomes."""
    request: Request
    notes: tuple[str, ...]

    @property
    def clusters(self) -> pd.Index:
        return self._first.clusters

    @property
    def cluster_name(self) -> str | None:
        return self._first.cluster_name

    @property
    def groupings(self) -> tuple[Grouping, ...]:
        """Each once, in the order in which the formulas first name them."""
        every = (own for design in self.outcomes.values() for own in design.groupings)
        return tuple({own.name: own for own in every}.values())

    @property
    def allows_one_event_per_cluster(self) -> bool:
        """Whether any event ends its subject's follow-up, and no cluster has two subjects."""
        if not set(self.states.target) <= set(self.states.absorbing):
            return False
        cluster = np.concatenate([own.covariates.cluster for own in self.outcomes.values()])
        subject = np.concatenate([self.subjects[name] for name in self.outcomes])
        return bool(pd.Series(subject).groupby(cluster).nunique().max() == 1)

    def take(self, rows: Mapping[str, np.ndarray]) -> "JointDesign":
        """These rows (positions or a mask) of each outcome, with the same labels and codes."""
        return replace(
            self,
            outcomes={name: own.take(rows[name]) for name, own in self.outcomes.items()},
            subjects={name: own[rows[name]] for name, own in self.subjects.items()},
            notes=(),
        )

    def of_clusters(self, codes: np.ndarray) -> "JointDesign":
        """The rows of these clusters alone. The codes are sorted, and are numbered afresh."""
        designs = self.outcomes.items()
        part = self.take({name: np.isin(own.covariates.cluster, codes) for name, own in designs})
        return replace(part, outcomes={name: own.of_clusters(codes) for name, own in designs})

    def with_outcomes(
        self, rows: Mapping[str, np.ndarray], outcomes: Mapping[str, Outcome]
    ) -> pd.DataFrame | dict[str, pd.DataFrame]:
        """These rows of each table, with outcomes written so that `request` reads them back.

        A shared table comes back as one, and needs the same rows for every outcome. There a row
        with no time at risk and no event may move, to suit a column that it shares.
        """
        if not self.shares_table:
            tables = {}
            for name, own in self.outcomes.items():
                with about(name):
                    tables[name] = own.with_outcome(rows[name], outcomes[name])
            return tables
        source = dict(zip(self.outcomes, self.states.source, strict=True))
        names = sorted(source, key=source.__getitem__)
        if not all(np.array_equal(rows[name], rows[names[0]]) for name in names):
            raise ValueError("Outcomes that share a table need the same rows.")
        memory = {key: x for own in self.outcomes.values() for key, x in own.memory.items()}
        fitted = Evaluator(self._first.table, memory)
        pairs = [(self.outcomes[name].parsed, outcomes[name]) for name in names]
        return write_outcomes(pairs, fitted, rows[names[0]], censoring_code(self.request, fitted))

    @property
    def _first(self) -> Design:
        return next(iter(self.outcomes.values()))
