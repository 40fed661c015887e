"""Connected sets of levels, and the axes of their covariances."""

from typing import Any

import numpy as np
import pandas as pd

from jfrail.core import limits
from jfrail.core.errors import first_few
from jfrail.effects.base import Blocks


def connected(links: Any) -> np.ndarray:
    """The number of each level's set, from a sparse matrix of the links between levels."""
    from scipy.sparse.csgraph import connected_components

    return connected_components(links, directed=False)[1]


def by_size(sets: np.ndarray) -> list[np.ndarray]:
    """For each size of set, an array with one set's members in each row."""
    sets = pd.factorize(sets)[0]
    sizes = np.bincount(sets)[sets]
    order = np.lexsort((sets, sizes))
    distinct, starts = np.unique(sizes[order], return_index=True)
    return [
        part.reshape(-1, n) for n, part in zip(distinct, np.split(order, starts)[1:], strict=True)
    ]


def check_sizes(members: list[np.ndarray], levels: pd.Index, source: str) -> None:
    if members:
        largest = members[-1][0]
        subject = f"In {source}, the connected set of {first_few(levels[largest], 3)}"
        limits.check(limits.RELATED_LEVELS, len(largest), subject)
        pairs = sum(part.size * part.shape[1] for part in members)
        limits.check(limits.RELATED_PAIRS, pairs, source[0].upper() + source[1:])


def dense_sets(matrix: Any, members: np.ndarray) -> np.ndarray:
    """The parts of a sparse matrix that lie within these connected sets."""
    count, size = members.shape
    entries = matrix[members.ravel()][:, members.ravel()].tocoo()
    dense = np.zeros((count * size, size))
    dense[entries.row, entries.col % size] = entries.data
    return dense.reshape(count, size, size)


def as_blocks(members: np.ndarray, variances: np.ndarray, axes: np.ndarray) -> Blocks:
    """With any variance that is negative, or lost in rounding, set to 0."""
    noise = 8 * members.shape[1] * np.finfo(float).eps * variances[:, -1:]
    return Blocks(members, axes, np.where(variances > np.abs(noise), variances, 0.0))
