"""The numerator relationship matrix A, which is twice the kinship.

People are numbered so that parents come before their children, and an unknown parent is -1.
Then A = T D T', where T = (I - P)⁻¹, P holds 1/2 for each parent of each child, and D holds the
variance that a person does not owe to known parents (Henderson 1976). I - P is sparse, so a column
of A costs two sparse solves, and the relatives without rows never enter a dense matrix.
"""

from collections.abc import Iterator
from typing import Any

import numpy as np
import pandas as pd

from jfrail.core import limits
from jfrail.core.errors import first_few
from jfrail.effects import sets

_BATCH = 200
"""Small families are worked out together, up to about so many people."""
_CELLS = 1_000_000


def relationships(
    parents: np.ndarray, people: np.ndarray, levels: pd.Index, source: str
) -> Iterator[tuple[np.ndarray, np.ndarray]]:
    """For each size of connected set, its members' places among `people`, and their matrices."""
    kept = _with_ancestors(parents, people)
    parents, people = _among(parents, kept), np.searchsorted(kept, people)
    # With only ancestors left, every link joins people who have a common ancestor.
    family = sets.connected(_inheritance(parents))
    members = sets.by_size(family[people])
    sets.check_sizes(members, levels, source)
    sizes = np.bincount(family)
    largest = first_few(levels[family[people] == sizes.argmax()], 3)
    limits.check(limits.ANCESTORS, int(sizes.max()), f"In {source}, the family of {largest}")
    relatives = np.split(np.argsort(family, kind="stable"), sizes.cumsum()[:-1])
    for part in members:
        families, size = family[people[part[:, 0]]], part.shape[1]
        starts = np.flatnonzero(np.diff(sizes[families].cumsum() // _BATCH)) + 1
        found = []
        for batch in np.split(np.arange(len(part)), starts):
            everyone = np.sort(np.concatenate([relatives[k] for k in families[batch]]))
            chosen = np.searchsorted(everyone, people[part[batch].ravel()])
            matrix = _relationship(_among(parents, everyone), chosen)
            found.append(np.einsum("sisj->sij", matrix.reshape(len(batch), size, -1, size)).copy())
        yield part, np.concatenate(found)


def _with_ancestors(parents: np.ndarray, people: np.ndarray) -> np.ndarray:
    needed = np.zeros(len(parents) + 1, bool)
    needed[people] = True
    for child, (father, mother) in reversed(list(enumerate(parents.tolist()))):
        if needed[child]:
            needed[father] = needed[mother] = True
    return np.flatnonzero(needed[:-1])


def _among(parents: np.ndarray, kept: np.ndarray) -> np.ndarray:
    """Numbered afresh. `kept` is sorted, and holds its own parents."""
    return np.where(parents[kept] < 0, -1, np.searchsorted(kept, parents[kept]))


def _inheritance(parents: np.ndarray) -> Any:
    """I - P."""
    from scipy import sparse

    size = len(parents)
    child, side = np.nonzero(parents >= 0)
    halves = sparse.csc_array(
        (np.full(len(child), 0.5), (child, parents[child, side])), (size,) * 2
    )
    return sparse.csc_array(sparse.identity(size, format="csc") - halves)


def _relationship(parents: np.ndarray, chosen: np.ndarray) -> np.ndarray:
    from scipy.sparse.linalg import splu

    size = len(parents)
    # A triangular matrix is its own factor, so long as nothing is reordered.
    solver = splu(_inheritance(parents).T.tocsc(), permc_spec="NATURAL", diag_pivot_thresh=0)
    step = max(_CELLS // size, 1)

    def ancestry(people: np.ndarray) -> np.ndarray:
        """These people's rows of T, in columns."""
        units = np.zeros((size, len(people)), order="F")
        units[people, np.arange(len(people))] = 1
        return solver.solve(units)

    # Inbreeding needs both parents, and changes D only for that person's children.
    diagonal = np.append(np.ones(size), 0.0)
    fresh = 1 - diagonal[parents].sum(axis=1) / 4
    suspects = np.intersect1d(np.flatnonzero((parents >= 0).all(axis=1)), parents)
    for start in range(0, len(suspects), step):
        some = suspects[start : start + step]
        for person, squares in zip(some, ancestry(some).T ** 2, strict=True):
            diagonal[person] = squares @ fresh
            if diagonal[person] > 1 + 1e-13:
                children = np.flatnonzero((parents[:, 0] == person) | (parents[:, 1] == person))
                fresh[children] = 1 - diagonal[parents[children]].sum(axis=1) / 4
    columns = (
        solver.solve(fresh[:, None] * ancestry(chosen[start : start + step]), "T")[chosen]
        for start in range(0, len(chosen), step)
    )
    return np.concatenate(list(columns), axis=1)
