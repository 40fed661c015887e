"""Regions on a map, whose effects are like their neighbours'."""

from collections.abc import Mapping
from typing import Any, Self

import numpy as np
import pandas as pd

from jfrail.core.errors import DataError, ModelError, choices, first_few
from jfrail.data.design.columns import name_rows
from jfrail.effects import matrices, sets
from jfrail.effects.base import Blocks, Covariance, Record, Structure
from jfrail.effects.labels import (
    SLIGHTLY,
    as_text,
    extended,
    find_levels,
    is_whole,
    listed,
    loosely,
)
from jfrail.effects.matrices import Matrix

_KINDS = ("bym2", "icar")
_MATRIX = "adjacency matrix"
_HEAD_IT = "Put a row of column names, such as from,to, above the first border of an edge list."
_ISLAND = (
    "To declare an island, which has no neighbours, add a row to the edge list with its label in "
    "both columns, or a row and column of zeros to the matrix."
)


class Spatial(Structure):
    """Effects of regions that are alike where the regions share a border.

    The intrinsic autoregression u has the precision D - W, where W is the adjacency matrix and D
    holds its row sums. On each connected part of the map u sums to zero, and is scaled so that the
    geometric mean of its variances is 1. On an island u is N(0, 1).

    Args:
        edges: Two columns of labels or a list of pairs, with each border once or in both
            directions, and (a, a) for an island. Or a labelled adjacency matrix, of weights if you
            like. A frame or a file. Or a dict of each region's neighbours.
        kind: With "icar" the effect is sd u. With "bym2" it is
            sd (sqrt(share) u + sqrt(1 - share) v), where v is independent N(0, 1).
    """

    name = "spatial"

    def __init__(self, edges: Any, kind: str = "bym2") -> None:
        self._keep(_read_map(edges), kind)

    def _keep(self, borders: Matrix, kind: str) -> None:
        if not isinstance(kind, str) or kind.lower() not in _KINDS:
            raise ModelError(f"Unknown kind of spatial effects {kind!r}. {choices(kind, _KINDS)}")
        if not borders.entries.nnz:
            raise DataError("The map has no borders. List them, or use jf.effects.Normal().")
        sets.check_sizes(sets.by_size(sets.connected(borders.entries)), borders.labels, "the map")
        self._borders, self.kind = borders, kind.lower()

    def covariance(self, levels: pd.Index, group: str) -> Covariance:
        labels, weights = self._borders
        places = find_levels(labels, levels, group, "the map", _ISLAND)
        others = np.setdiff1d(np.arange(len(labels)), places)
        others = others[[not self._means_none(place) for place in others]]
        order = np.concatenate([places, others])
        weights = weights[order][:, order]
        blocks = tuple(
            _autoregression(members, sets.dense_sets(weights, members), labels[order])
            for members in sets.by_size(sets.connected(weights))
        )
        parts = sum(len(block.members) for block in blocks if block.members.shape[1] > 1)
        notes = []
        if self.kind == "icar" and parts > 1:
            notes.append(
                f"The map of {group!r} has {parts} unconnected parts, and the effects sum to zero "
                "in each, so they allow no difference between the parts. Use kind='bym2', or add "
                "the part as a covariate."
            )
        every = extended(levels, labels[others])
        return Covariance(every, blocks, self.kind == "bym2", notes=tuple(notes))

    def _means_none(self, place: int) -> bool:
        """Whether this label, which has no rows, is the 0 that spdep gives an island."""
        labels, weights = self._borders
        if labels[place] != "0":
            return False
        partners = weights[[place]].indices
        return len(partners) > 0 and bool((np.diff(weights.indptr)[partners] == 1).all())

    def record(self) -> Record:
        return {"kind": self.kind}, self._borders.tables()

    @classmethod
    def from_record(cls, settings: Mapping[str, Any], tables: Mapping[str, pd.DataFrame]) -> Self:
        spatial = cls.__new__(cls)
        spatial._keep(Matrix.from_tables(tables), settings["kind"])
        return spatial

    def __repr__(self) -> str:
        labels, weights = self._borders
        return (
            f"Spatial(<{len(labels):,} regions, {weights.nnz // 2:,} borders>, kind={self.kind!r})"
        )


def _autoregression(members: np.ndarray, weights: np.ndarray, labels: pd.Index) -> Blocks:
    count, size = members.shape
    if size == 1:
        return Blocks(members, np.ones((count, 1, 1)), np.ones((count, 1)))
    precision = weights / -weights.max(axis=(1, 2), keepdims=True)
    precision[:, range(size), range(size)] = -precision.sum(axis=2)
    precisions, axes = np.linalg.eigh(precision)
    if (weak := precisions[:, 1] < 1e-11 * precisions[:, -1]).any():
        raise DataError(
            f"The part of the map with {first_few(labels[members[weak][0]], 3)} is held together "
            "by weights too small to compute with. Set the smallest weights to 0."
        )
    # The constant comes first, and then the roughest pattern, which varies least.
    axes = axes[:, :, np.r_[0, size - 1 : 0 : -1]]
    variances = np.concatenate([np.zeros((count, 1)), 1 / precisions[:, :0:-1]], axis=1)
    marginal = np.einsum("sik,sik,sk->si", axes, axes, variances)
    return Blocks(members, axes, variances / np.exp(np.log(marginal).mean(axis=1, keepdims=True)))


def _neighbour_pairs(given: Mapping[Any, Any]) -> list[tuple[Any, Any]] | None:
    """The borders, if this gives each region's neighbours and is no dict of columns."""
    if not all(isinstance(own, list | tuple | set | range | np.ndarray) for own in given.values()):
        return None
    pairs = [(a, b) for a, own in given.items() for b in (own if len(own) else [a])]
    if not pairs:
        return None
    regions, named = (set(as_text(list(side))) for side in zip(*pairs, strict=True))
    sizes = {len(own) for own in given.values()}
    if len(sizes) > 1:
        return pairs if regions & named else None
    return (
        pairs if regions - {"0"} <= named <= regions | {"0"} and max(sizes) < len(given) else None
    )


def _read_map(given: Any) -> Matrix:
    if isinstance(given, Mapping):
        given = _neighbour_pairs(given) or given
    if matrices.is_array(given):
        if not isinstance(given, np.ndarray) or given.shape[1:] != (2,) or len(given) == 2:
            raise DataError(
                f"An array does not say which region is which. {matrices.LABEL_IT} If it is an "
                "edge list, give it as a list of pairs."
            )
        return _from_edges(pd.DataFrame(given))
    if isinstance(given, set | frozenset | zip | list | tuple):
        pairs = list(given)
        for pair in pairs:
            if not isinstance(pair, list | tuple | np.ndarray) or len(pair) != 2:
                raise DataError(f"Each edge must be a pair of labels, and {pair!r:.60} is not.")
        return _from_edges(pd.DataFrame(map(tuple, pairs), columns=range(2), dtype=object))
    table = matrices.read_frame(given, _is_matrix, f"{_HEAD_IT} {matrices.HEAD_IT}")
    if _is_matrix(table):
        return _from_matrix(*matrices.read_square(table, given, _MATRIX))
    if table.shape[1] != 2:
        raise DataError(
            f"The map has {len(table):,} rows and the columns {first_few(table.columns)}. Give an "
            "edge list with just two columns of labels, or a square adjacency matrix with labels."
        )
    borders = _from_edges(table)
    # A frame that was read from a file with no header has the first border for its names.
    was_read = all(isinstance(name, str) and name.isdigit() for name in table.columns)
    if (matrices.is_file(given) or was_read) and borders.labels.isin(as_text(table.columns)).any():
        raise DataError(
            f"The edge list starts with {listed(table.columns)}, which look like regions. "
            + _HEAD_IT
        )
    return borders


def _is_matrix(table: pd.DataFrame) -> bool:
    if not matrices.is_square(table) or table.shape == (1, 2):
        return False
    if len(table) > 3:
        return True
    # Two or three edges make a square too, but their labels do not head the columns.
    names = as_text(table.columns[-len(table) :])
    if table.shape[1] > len(table):
        return set(as_text(table.iloc[:, 0])) == set(names)
    if len(table) != 2:
        return len(table) == 3 and all(kind.kind in "biuf" for kind in table.dtypes)
    if table.index.equals(pd.RangeIndex(2)) or isinstance(table.columns, pd.RangeIndex):
        hollow = set(as_text([table.iloc[0, 0], table.iloc[1, 1]])) == {"0"}
        return hollow and all(map(is_whole, names)) and set(names) != {"0", "1"}
    return set(as_text(table.index)) == set(names)


def _from_matrix(labels: pd.Index, weights: np.ndarray) -> Matrix:
    remedy = "Write 1, or a positive weight, for neighbours and 0 for the rest."
    matrices.refuse_entries(labels, weights, weights < 0, f"The {_MATRIX} is negative", remedy)
    # A region's border with itself cancels in D - W.
    np.fill_diagonal(weights, 0)
    remedy = (
        "Give each border the same weight in both directions. If the rows were scaled to sum to "
        "1, pass (matrix > 0) instead."
    )
    return matrices.as_symmetric(labels, weights, 1e-6 * weights, _MATRIX, remedy)


def _from_edges(table: pd.DataFrame) -> Matrix:
    first, second = as_text(table.iloc[:, 0]), as_text(table.iloc[:, 1])
    first, second = np.where(first == "", [second, first], [first, second])
    labels = pd.Index(sorted({*first, *second} - {""}, key=lambda label: (len(label), label)))
    # A misspelt region would pass for one that has no rows, and take the border with it.
    keys = labels.map(loosely)
    if keys.has_duplicates:
        raise DataError(
            f"In the edge list {listed(labels[keys == keys[keys.duplicated()][0]])} differ "
            f"{SLIGHTLY}. Spell them alike or, if they are different regions, rename one."
        )
    is_border = (second != "") & (first != second)
    ends = np.column_stack([labels.get_indexer(side[is_border]) for side in (first, second)])
    ends = np.unique(np.sort(ends, axis=1), axis=0)
    if (lost := (second == "") & pd.Index(first).isin(labels[np.unique(ends)])).any():
        raise DataError(
            f"The edge list has only one label in {name_rows(table.index, lost)}, which declares "
            f"an island, but other rows give borders to {listed(pd.unique(first[lost]))}. Fill in "
            "the label, or remove the row."
        )
    return Matrix.of(labels, ends[:, 0], ends[:, 1], np.ones(len(ends)))
