"""People whose effects are alike by descent."""

import re
import unicodedata
from collections.abc import Mapping
from graphlib import CycleError, TopologicalSorter
from typing import Any, Self

import numpy as np
import pandas as pd

from jfrail.core.errors import DataError, ModelError, choices, some
from jfrail.data.design.columns import find_column, name_rows, positions
from jfrail.effects import sets
from jfrail.effects.base import Covariance, Record, Structure
from jfrail.effects.kinship import relationships
from jfrail.effects.labels import SLIGHTLY, as_text, find_levels, listed, loosely
from jfrail.effects.matrices import read_frame

_ROLES = ("id", "father", "mother")
_ZERO = re.compile(r"[0０]+")
_PLACEHOLDER = re.compile(r"-\d+|9{2,}|\W+|#.*[!?]|u|unk|unknown|none|missing|n\.?a\.?|null", re.I)
_UNKNOWN = "Leave an unknown parent empty."


class Pedigree(Structure):
    """Additive genetic effects, whose covariance is sd² times twice the kinship.

    That is the numerator relationship matrix, with 1 + F on its diagonal for inbreeding F.

    Args:
        table: A frame or file with a row for each person, including the relatives who only connect
            others. An unknown parent is missing or 0. A parent with no row is a founder.
        id, father, mother: The names of its columns.
    """

    name = "pedigree"

    def __init__(
        self, table: Any, *, id: str = "id", father: str = "father", mother: str = "mother"
    ) -> None:
        remedy = f"Put the column names, such as {id},{father},{mother}, above its first line."
        table = read_frame(table, lambda _: False, remedy)
        people = _read_people(table, dict(zip(_ROLES, (id, father, mother), strict=True)))
        _check_parents(people)
        self._people = people
        self._labels, self._parents = _in_descent(people)

    def covariance(self, levels: pd.Index, group: str) -> Covariance:
        remedy = "For someone with no known relatives, add a row with both parents empty."
        people = find_levels(self._labels, levels, group, "the pedigree", remedy)
        found = relationships(self._parents, people, levels, f"the pedigree of {group!r}")
        blocks = tuple(sets.as_blocks(members, *np.linalg.eigh(dense)) for members, dense in found)
        notes = []
        if codes := _doubtful_parents(self._people):
            notes.append(
                f"The pedigree of {group!r} names {listed(codes)} as a parent, which looks like a "
                "code for unknown or a slip, but was taken for a founder. "
                f"{_UNKNOWN} If it is a person, give them a row."
            )
        if blocks[-1].members.shape[1] == 1:
            notes.append(
                f"No two levels of {group!r} are related in the pedigree, so their effects are "
                "independent. Check that its columns hold ids of the same kind."
            )
        return Covariance(levels, blocks, notes=tuple(notes))

    def record(self) -> Record:
        return {}, {"people": self._people.copy()}

    @classmethod
    def from_record(cls, settings: Mapping[str, Any], tables: Mapping[str, pd.DataFrame]) -> Self:
        return cls(tables["people"])

    def __repr__(self) -> str:
        return f"Pedigree(<{len(self._labels):,} people>)"


def _read_people(table: pd.DataFrame, names: dict[str, str]) -> pd.DataFrame:
    """One row of text for each id. An unknown parent is empty."""
    names = {role: unicodedata.normalize("NFC", str(name)) for role, name in names.items()}
    if len(set(names.values())) < len(names):
        raise ModelError("id, father and mother must name three different columns.")
    for role, name in names.items():
        if not positions(table, name) and name not in table.index.names:
            raise DataError(
                f"The pedigree has no column {name!r}. Name the right one with {role}=. "
                f"{choices(name, table.columns)}"
            )
    people = pd.DataFrame({role: as_text(find_column(table, name)) for role, name in names.items()})
    blank = people == ""
    if (unnamed := blank["id"] & ~blank.all(axis="columns")).any():
        raise DataError(
            f"The pedigree has no {names['id']!r} in {name_rows(table.index, unnamed)}. Fill it "
            "in, or remove those rows."
        )
    people = people[~blank["id"]]
    if people.empty:
        raise DataError("The pedigree has no rows.")
    if zeros := list(filter(_ZERO.fullmatch, _unlisted(people))):
        people = people.mask(people.isin(zeros), "")
    people = people.drop_duplicates(ignore_index=True)
    if (repeated := people["id"].duplicated()).any():
        raise DataError(
            f"The pedigree gives different parents to the same id: "
            f"{listed(people['id'][repeated].unique())}. Keep one row for each person. If each "
            "family numbers its own members, join the family's label to the ids of the person and "
            "both parents, here and in the data."
        )
    return people


def _unlisted(people: pd.DataFrame) -> list[str]:
    """The parents who have no row."""
    named = pd.Index(people[["father", "mother"]].to_numpy().ravel()).unique()
    return named[~named.isin(people["id"]) & (named != "")].tolist()


def _doubtful_parents(people: pd.DataFrame) -> list[str]:
    """Those without a row who look like a placeholder, or are words among numbers."""
    numbered = all(map(str.isdigit, people["id"].tolist()))
    return [
        label
        for label in _unlisted(people)
        if _PLACEHOLDER.fullmatch(label) or (numbered and not label.isdigit())
    ]


def _check_parents(people: pd.DataFrame) -> None:
    fathers = people["father"]
    if len(both := fathers[fathers.isin(people["mother"]) & (fathers != "")].unique()):
        as_father, as_mother = (
            people["id"][people[role] == both[0]].iloc[0] for role in _ROLES[1:]
        )
        raise DataError(
            f"The pedigree has {listed(both)} as both a father and a mother: {both[0]!r} is the "
            f"father of {as_father!r} and the mother of {as_mother!r}. Correct those rows. "
            f"{_UNKNOWN}"
        )

    # A misspelt parent would pass for a new founder, and cut the family in two.
    ids = people["id"].tolist()
    known = dict(zip(map(loosely, ids), ids, strict=True))
    for label in _unlisted(people):
        if (twin := known.setdefault(loosely(label), label)) != label:
            raise DataError(
                f"In the pedigree the parent {label!r} has no row, and differs from {twin!r} "
                f"{SLIGHTLY}. Spell them alike or, if they are two people, give each a row."
            )


def _in_descent(people: pd.DataFrame) -> tuple[pd.Index, np.ndarray]:
    """Everybody, parents before children, and the places of their parents, or -1."""
    rows = people.to_numpy().tolist()
    try:
        order = TopologicalSorter({child: filter(None, pair) for child, *pair in rows})
        labels = pd.Index(list(order.static_order()))
    except CycleError as error:
        *line, first = map(repr, error.args[1])
        raise DataError(
            f"In the pedigree {first} is their own ancestor. Each of these is a parent of the "
            f"next: {some([*line, first], 20)}. Correct one of those rows. {_UNKNOWN}"
        ) from None
    parents = np.full((len(labels), 2), -1)
    for side, role in enumerate(_ROLES[1:]):
        parents[labels.get_indexer(people["id"]), side] = labels.get_indexer(people[role])
    return labels, parents
