"""Effects with a covariance that is known up to its scale."""

from collections.abc import Mapping
from typing import Any, Self

import numpy as np
import pandas as pd

from jfrail.core import limits
from jfrail.core.errors import DataError
from jfrail.effects import matrices, sets
from jfrail.effects.base import Blocks, Covariance, Record, Structure
from jfrail.effects.labels import find_levels, listed
from jfrail.effects.matrices import Matrix

_MATRIX = "covariance matrix"
_SINGLE = 1e-6
"""The relative error of an entry that has been through single precision, with room to spare."""
_MOST_NEGATIVE = 0.05
"""As a share of the mean variance. Rounding that does more harm has changed the model."""


class Correlated(Structure):
    """Effects with the covariance sd² K, for a known positive semi-definite matrix K.

    Args:
        matrix: A frame with the same labels on its rows and columns, in any order, or a frame or
            file whose first column holds the rows' labels. It is used as it is, and not rescaled.
    """

    name = "correlated"

    def __init__(self, matrix: Any) -> None:
        if matrices.is_array(matrix) or isinstance(matrix, list | tuple):
            raise DataError(f"The {_MATRIX} has no labels. {matrices.LABEL_IT}")
        table = matrices.read_frame(matrix, matrices.is_square, matrices.HEAD_IT)
        labels, values = matrices.read_square(table, matrix, _MATRIX)
        negative = np.diagflat(values.diagonal() < 0)
        remedy = "A variance cannot be negative."
        matrices.refuse_entries(labels, values, negative, f"The {_MATRIX} is negative", remedy)
        # Two numbers that agree may still be printed a last digit apart.
        largest, unit = np.abs(values).max(), _last_digit(values[values != 0])
        tolerance = _SINGLE * largest + unit * (unit <= 1e-3 * largest)
        remedy = "Fill in both triangles, with the same values."
        self._keep(matrices.as_symmetric(labels, values, tolerance, _MATRIX, remedy))
        for members in sets.by_size(sets.connected(self._matrix.entries)):
            # A larger set may shrink, when the levels without rows are left out.
            if members.shape[1] <= limits.RELATED_LEVELS.most:
                dense = sets.dense_sets(self._matrix.entries, members)
                try:
                    np.linalg.cholesky(dense)
                except np.linalg.LinAlgError:
                    self._blocks(members, dense, labels)

    def _keep(self, matrix: Matrix) -> None:
        if not matrix.entries.diagonal().any():
            raise DataError(
                f"The {_MATRIX} has only zeros on its diagonal, where the variances belong. For "
                "an adjacency matrix, use jf.effects.Spatial."
            )
        self._matrix, self._unit = matrix, _last_digit(matrix.entries.data)

    def covariance(self, levels: pd.Index, group: str) -> Covariance:
        labels, entries = self._matrix
        remedy = "A level that is related to no other needs a row and column too."
        places = find_levels(labels, levels, group, f"the {_MATRIX}", remedy)
        entries = entries[places][:, places]
        typical = float(entries.diagonal().mean())
        if not typical > 0:
            raise DataError(f"The {_MATRIX} gives every level of {group!r} a variance of 0.")
        members = sets.by_size(sets.connected(entries))
        sets.check_sizes(members, levels, f"the {_MATRIX} of {group!r}")
        blocks = (self._blocks(part, sets.dense_sets(entries, part), levels) for part in members)
        return Covariance(levels, tuple(blocks), typical=typical)

    def _blocks(self, members: np.ndarray, dense: np.ndarray, labels: pd.Index) -> Blocks:
        variances, axes = np.linalg.eigh(dense)
        scale = variances.mean(axis=1, keepdims=True)
        # Errors of up to e in the entries move the variance along v by up to e (Σ|v|)².
        reach = (self._unit / 2 + _SINGLE * scale) * np.abs(axes).sum(axis=1) ** 2
        bad = variances < -np.minimum(reach, _MOST_NEGATIVE * scale)
        if bad.any():
            which, axis = np.argwhere(bad)[0]
            weights = np.abs(axes[which, :, axis])
            heaviest = np.argsort(-weights, kind="stable")[:5]
            heaviest = heaviest[weights[heaviest] > 0.3 * weights.max()]
            raise DataError(
                f"The {_MATRIX} is not positive semi-definite: it gives a variance of "
                f"{variances[which, axis]:.3g} to a combination of levels, chiefly "
                f"{listed(labels[members[which, heaviest]])}. Check their entries. If the matrix "
                "was rounded, or its small entries set to 0, give it in full."
            )
        return sets.as_blocks(members, variances, axes)

    def record(self) -> Record:
        return {}, self._matrix.tables()

    @classmethod
    def from_record(cls, settings: Mapping[str, Any], tables: Mapping[str, pd.DataFrame]) -> Self:
        correlated = cls.__new__(cls)
        correlated._keep(Matrix.from_tables(tables))
        return correlated

    def __repr__(self) -> str:
        return f"Correlated(<{len(self._matrix.labels):,} levels>)"


def _last_digit(values: np.ndarray) -> float:
    """The largest place to which these nonzero numbers may have been rounded, or 0."""
    sample = np.abs(values[:: len(values) // 10_000 + 1])
    if not len(sample := sample[sample > 1e-300]):
        return 0.0
    places = 10.0 ** np.floor(np.log10(sample))
    # Nobody prints fewer than three digits: 0.5 stands for 0.500.
    for digits in range(3, 8):
        shifted = sample / places * 10 ** (digits - 1)
        if np.allclose(shifted, shifted.round(), rtol=1e-12, atol=0):
            return float(places.max() / 10 ** (digits - 1))
    return 0.0
