"""Square matrices with labels: reading them from a frame or a file, checking and keeping them."""

import os
from collections.abc import Callable, Mapping
from contextlib import suppress
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from jfrail.core.errors import DataError, some
from jfrail.data.design.columns import as_numbers, find_column, holds_words
from jfrail.data.tables import as_table, read_table
from jfrail.effects.labels import as_text, listed

LABEL_IT = (
    "Label it, as in pd.DataFrame(matrix, index=labels, columns=labels), where labels is a list "
    "of the levels in the matrix's order. For a sparse matrix write matrix.toarray() there."
)
HEAD_IT = "A matrix must be square, with a line of the levels' labels above its first row."
_TITLE_ROWS = 5


class Matrix(NamedTuple):
    labels: pd.Index
    entries: Any
    """A SciPy CSR array, which stores no zeros."""

    @classmethod
    def of(cls, labels: pd.Index, rows: Any, columns: Any, values: Any) -> "Matrix":
        """A symmetric one, from the entries on and above its diagonal."""
        from scipy import sparse

        upper = sparse.csr_array((values, (rows, columns)), (len(labels),) * 2, dtype=float)
        entries = (upper + sparse.triu(upper, 1).T).tocsr()
        entries.eliminate_zeros()
        entries.sort_indices()
        return cls(labels, entries)

    @classmethod
    def from_tables(cls, tables: Mapping[str, pd.DataFrame]) -> "Matrix":
        parts = (tables["entries"][name].to_numpy() for name in ("row", "column", "value"))
        return cls.of(pd.Index(as_text(tables["labels"]["label"])), *parts)

    def tables(self) -> dict[str, pd.DataFrame]:
        every = self.entries.tocoo()
        upper = every.row <= every.col
        entries = {
            "row": every.row[upper].astype(np.int64),
            "column": every.col[upper].astype(np.int64),
            "value": every.data[upper],
        }
        return {"labels": pd.DataFrame({"label": self.labels}), "entries": pd.DataFrame(entries)}


def is_file(given: Any) -> bool:
    return isinstance(given, str | os.PathLike)


def is_array(given: Any) -> bool:
    return isinstance(given, np.ndarray) or hasattr(given, "tocsr")


def read_frame(given: Any, is_matrix: Callable[[pd.DataFrame], bool], remedy: str) -> pd.DataFrame:
    """A table, whose header may be all numbers so long as it then `is_matrix`.

    The `remedy` is for a file that has no header.
    """
    if not is_file(given):
        return as_table(given)
    try:
        table = read_table(given)
    except DataError as error:
        if "no column names" not in str(error):
            raise
        for row in range(1, _TITLE_ROWS + 2):
            with suppress(DataError):
                table = read_table(given, header_row=row)
                names = as_text(table.columns[-len(table) :])
                are_ids = all(map(str.isdigit, names)) and len(set(names)) == len(names)
                if are_ids and is_matrix(table):
                    return table
        # Naming the first line as the header would lose what it holds.
        raise DataError(f"{str(error).partition(' Add a row of names')[0]} {remedy}") from None
    if {"true", "false"} & {str(name).lower() for name in table.columns}:
        # A row of logical entries passes for a row of names.
        with suppress(DataError):
            if is_matrix(whole := read_table(given, header_row=1)):
                return whole
    return table


def is_square(table: pd.DataFrame) -> bool:
    """With or without a first column of labels."""
    return len(table) > 0 and table.shape[1] - len(table) in (0, 1)


def read_square(table: pd.DataFrame, given: Any, what: str) -> tuple[pd.Index, np.ndarray]:
    """The labels, and the finite entries with the rows in the order of the columns."""
    if not is_square(table) or holds_words(table.iloc[:, -len(table)]):
        raise DataError(
            f"The {what} has {len(table):,} rows and {table.shape[1]:,} columns. It needs a "
            "column of numbers for each row, and no other column but a first one of labels."
        )
    if isinstance(table.columns, pd.RangeIndex) and table.columns.start == 0:
        raise DataError(f"The {what} has no labels. {LABEL_IT}")
    body = table.iloc[:, -len(table) :]
    columns = _labels(body.columns, "column", what)
    unnumbered = table.index.equals(pd.RangeIndex(len(table)))
    if body.shape != table.shape:
        rows = _labels(table.iloc[:, 0], "row", what)
    elif not unnumbered or (
        isinstance(given, pd.DataFrame) and set(as_text(table.index)) == set(columns)
    ):
        rows = _labels(table.index, "row", what)
    else:
        # Rows that had another order would fail the test of symmetry.
        rows = columns
    order = rows.get_indexer(columns)
    if (order < 0).any():
        raise DataError(
            f"The {what} must have the same labels on its rows and columns. Only its rows have "
            f"{listed(rows[~rows.isin(columns)])}, and only its columns "
            f"{listed(columns[order < 0])}. Spell them alike."
        )
    values = _numbers(body.set_axis(rows))[order]
    refuse_entries(
        columns,
        values,
        ~np.isfinite(values),
        f"The {what} is missing or not finite",
        "Fill in the whole matrix, with 0 for levels that are unrelated.",
    )
    return columns, values


def _labels(values: Any, side: str, what: str) -> pd.Index:
    if isinstance(values, pd.MultiIndex):
        raise DataError(f"The {what} has several labels for each {side}. Give it one.")
    labels = pd.Index(as_text(values))
    if (empty := labels == "").any():
        raise DataError(f"The {what} has no label for {side} {empty.argmax() + 1}. Give it one.")
    if labels.has_duplicates:
        raise DataError(
            f"The {what} has more than one {side} labelled "
            f"{listed(labels[labels.duplicated()].unique())}. Give each level one {side}."
        )
    return labels


def _numbers(body: pd.DataFrame) -> np.ndarray:
    if all(kind.kind in "biuf" for kind in body.dtypes):
        return body.to_numpy(float, na_value=np.nan)
    return np.column_stack([as_numbers(find_column(body[[name]], str(name))) for name in body])


def refuse_entries(
    labels: pd.Index, values: np.ndarray, bad: np.ndarray, fault: str, remedy: str
) -> None:
    if count := int(bad.sum()):
        places = zip(*np.unravel_index(np.flatnonzero(bad)[:4], bad.shape), strict=True)
        shown = [f"[{labels[i]!r}, {labels[j]!r}] is {values[i, j]:g}" for i, j in places]
        raise DataError(
            f"{fault} in {count:,} entr{'y' if count == 1 else 'ies'}: {some(shown)}. {remedy}"
        )


def as_symmetric(
    labels: pd.Index, values: np.ndarray, tolerance: np.ndarray | float, what: str, remedy: str
) -> Matrix:
    differs = np.abs(values - values.T) > tolerance
    if differs.any():
        i, j = np.unravel_index(differs.argmax(), differs.shape)
        count = int(differs.sum()) // 2
        raise DataError(
            f"The {what} is not symmetric: [{labels[i]!r}, {labels[j]!r}] is {values[i, j]:.9g}, "
            f"but [{labels[j]!r}, {labels[i]!r}] is {values[j, i]:.9g}. In all, {count:,} "
            f"{'pair differs' if count == 1 else 'pairs differ'}. {remedy}"
        )
    rows, columns = np.nonzero(np.triu(values != 0))
    return Matrix.of(labels, rows, columns, values[rows, columns])
