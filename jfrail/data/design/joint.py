"""Several outcomes of the same subjects, each with a design of its own."""

from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from jfrail.data.design.build import Design
from jfrail.data.design.groupings import Grouping
from jfrail.data.design.states import States


class Request(NamedTuple):
    """What the user wrote, less the data. With the tables it gives the same design again."""

    formula: Any
    """Text, or a dict of texts."""
    terminal: Any = None
    transitions: Any = None
    subject: str | None = None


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

    @property
    def _first(self) -> Design:
        return next(iter(self.outcomes.values()))
