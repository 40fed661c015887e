"""New rows, brought to the reading that the fitted table had."""

from collections.abc import Sequence

import numpy as np
import pandas as pd

from jfrail.core.errors import DataError
from jfrail.data.design import columns
from jfrail.data.design.evaluate import Evaluator
from jfrail.data.design.functions import needed_columns, used_columns
from jfrail.data.design.syntax import Node
from jfrail.data.design.values import corrected
from jfrail.data.tables.notes import Note, note_of, with_notes


def like_fitted(table: pd.DataFrame, fitted: pd.DataFrame, names: list[str]) -> pd.DataFrame:
    """A labelled column may come as its codes or as its labels, whichever the fit saw."""
    notes: dict[str, Note] = {}
    for name in names:
        places = columns.positions(table, name)
        seen = fitted.iloc[:, columns.positions(fitted, name)[0]]
        note = note_of(fitted, seen.name)
        if len(places) != 1 or not note:
            continue
        label = table.columns[places[0]]
        own = note_of(table, label)
        if note.get("as_is") and corrected(seen, {}) is not seen:
            notes[label] = own | {"as_is": True}
        if "labels" in note:
            values = _relabelled(columns.find_column(table, name), dict(note["labels"]), seen)
            table = table.copy(deep=False)
            table.isetitem(places[0], values)
            notes[label] = {"labels": note["labels"]}
    return with_notes(table, notes)


def _relabelled(values: pd.Series, labels: dict[object, str], seen: pd.Series) -> pd.Series:
    cells = values.astype(object)
    # The new file's own labels come first: it may have numbered the levels in another way.
    own = columns.labels_of(values)
    if own and not columns.is_text(values):
        cells = cells.map(lambda cell: own[cell] if own.get(cell) in labels.values() else cell)
    codes, texts = pd.Index(list(labels)), pd.Index(list(labels.values()))
    places = columns.locate(texts, cells) if texts.is_unique else np.full(len(cells), -1)
    if not columns.is_text(seen):
        return cells.mask(places >= 0, codes.to_numpy()[places])
    by_code = columns.locate(codes, cells)
    # Labels that are themselves numbers could be taken for codes.
    if columns.holds_words(pd.Series(texts)):
        places = np.where(places >= 0, places, by_code)
    return cells.mask(places >= 0, texts.to_numpy()[places])


def labelled_rows(nodes: Sequence[Node], data: Evaluator) -> tuple[np.ndarray, Evaluator]:
    """Which rows give these labels of a cluster or a level, and a reader of those rows."""
    given = np.zeros(len(data.table), bool)
    if all(map(data.has, used_columns(*nodes))):
        given = ~data.gaps(needed_columns(*nodes))
    # A label that the fit has not seen is no fault here, but a new group.
    memory = {key: value for key, value in data.memory.items() if key[0] != "levels"}
    return given, Evaluator(data.table[given], memory)


def same_values(first: pd.DataFrame, second: pd.DataFrame, name: str) -> bool:
    """Whether two tables hold the same column, whatever dtypes their routes gave it."""
    one, other = columns.find_column(first, name), columns.find_column(second, name)
    if not np.array_equal(one.isna(), other.isna()):
        return False
    one, other = one.dropna(), other.dropna()
    try:
        if "M" in (one.dtype.kind, other.dtype.kind):
            return np.array_equal(columns.as_dates(one), columns.as_dates(other))
        if columns.is_text(one) and columns.is_text(other):
            return np.array_equal(one.astype(str), other.astype(str))
        return np.allclose(columns.as_numbers(one), columns.as_numbers(other), 1e-6, 0)
    except DataError:
        return False
