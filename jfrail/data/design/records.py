"""An outcome's rows, with their subjects and clusters in a numbering that all outcomes share."""

from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from typing import NamedTuple

import numpy as np
import pandas as pd

from jfrail.core.errors import JfrailError, some
from jfrail.data.design.arrays import Outcome
from jfrail.data.design.columns import name_rows
from jfrail.data.design.evaluate import Evaluator
from jfrail.data.design.formula import Formula
from jfrail.data.design.matching import matched
from jfrail.data.design.subjects import SAME_TIME, previous_rows
from jfrail.data.design.syntax import Node


class Ids(NamedTuple):
    """What tells the subjects apart."""

    node: Node | None = None
    """None if it is only the way in which the rows follow one another."""
    labels: pd.Index = pd.Index([])
    are_certain: bool = True


class Record(NamedTuple):
    parsed: Formula
    data: Evaluator
    outcome: Outcome
    cluster: np.ndarray
    clusters: pd.Index
    subject: np.ndarray
    ids: Ids = Ids()
    dropped: tuple[str, ...] = ()
    """A note of the incomplete rows, if there were any."""
    notes: tuple[str, ...] = ()
    moves: bool = False
    """Whether its event leads to another state."""

    def rows(self, chosen: np.ndarray) -> str:
        """Such as "2 rows (index 3, 17) of id 2, 9"."""
        where = name_rows(self.data.table.index, chosen)
        if self.ids.node is None:
            return where
        labels = self.ids.labels[pd.unique(self.subject[chosen])]
        return f"{where} of {self.ids.node.label} {some(labels.astype(str), 5)}"

    @property
    def response(self) -> str:
        return ", ".join(node.text for node in self.parsed.response)

    def by_subject(self, pick: np.ufunc, values: np.ndarray, count: int) -> np.ndarray:
        """The `np.fmin` or `np.fmax` over each subject's rows that are not idle; NaN for none."""
        found, active = np.full(count, np.nan), ~self.outcome.idle
        pick.at(found, self.subject[active], values[active])
        return found


Records = Mapping[str, Record]


def subject_count(records: Records) -> int:
    return 1 + max(int(own.subject.max(initial=0)) for own in records.values())


def is_before(one: np.ndarray, other: np.ndarray) -> np.ndarray:
    """By more than a rounding error. NaN is neither before nor after anything."""
    return one < other * (1 - SAME_TIME)


def overlapping_rows(outcome: Outcome, codes: np.ndarray) -> np.ndarray:
    """Those that start before an earlier row with the same code has ended."""
    active, found = ~outcome.idle, np.zeros(len(codes), bool)
    rows = outcome.take(active)
    previous = previous_rows(rows, codes[active])
    found[active] = (previous >= 0) & is_before(rows.start, rows.last_time[previous])
    return found


@contextmanager
def about(outcome: str) -> Iterator[None]:
    """Make an error say which outcome it is about, if there are several."""
    try:
        yield
    except JfrailError as error:
        if not outcome:
            raise
        raise type(error)(f"In the outcome {outcome!r}: {error}") from None


def read_clusters(formula: Formula, data: Evaluator) -> tuple[np.ndarray, pd.Index]:
    if formula.cluster:
        return data.groups(formula.cluster)
    index = data.table.index
    usable = index.nlevels == 1 and index.is_unique and index.is_monotonic_increasing
    return np.arange(len(index)), index if usable else pd.RangeIndex(len(index))


def read_labels(
    node: Node, tables: Mapping[str, pd.DataFrame]
) -> tuple[dict[str, np.ndarray], pd.Index]:
    """Each table's codes for what `node` gives, and the sorted labels of all the tables."""
    codes, labels = {}, {}
    for name, table in tables.items():
        with about(name):
            codes[name], labels[name] = Evaluator(table).groups(node)
    union, places = matched(node.label, labels)
    return {name: places[name][codes[name]] for name in tables}, union
