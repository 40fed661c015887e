"""Where each normal effect sits: among a cluster's own copies, and in a block-diagonal matrix."""

from collections.abc import Iterator
from dataclasses import replace
from typing import NamedTuple

import numpy as np
from scipy.sparse import coo_array
from scipy.sparse.csgraph import connected_components

from jfrail.core import limits
from jfrail.density.bound import Bound, BoundModel
from jfrail.density.effects.build import Levels
from jfrail.density.effects.model import Effects
from jfrail.density.effects.term import NormalEffects

_SUBJECT = "Laplace's approximation for this model"


class Copies(NamedTuple):
    """A model whose every cluster has its own copy of each effect that it reads.

    The likelihood's Hessian in the copies has a small block for each cluster, so one difference
    of the gradient gives a column of every block.
    """

    bound: Bound
    effect: np.ndarray
    """Shaped (cluster, copy): which of all the effects, laid end to end, it is a copy of."""
    unit: np.ndarray
    """For each copy, the effect that moves a typical row's log hazard by 1."""


def effects_of(bound: Bound) -> list[np.ndarray]:
    """For each term, the numbers of its effects, shaped (level, column)."""
    sizes = [term.count * len(term.columns) for term in bound.effects.terms]
    pieces = np.split(np.arange(sum(sizes)), np.cumsum(sizes)[:-1])
    return [own.reshape(t.count, -1) for own, t in zip(pieces, bound.effects.terms, strict=True)]


def levels_by_outcome(bound: Bound, term: NormalEffects) -> dict[str, np.ndarray]:
    """Each row's level, in the outcomes that have this term."""
    return {
        name: np.asarray(own.design.covariates.level)[:, other.index]
        for name, own in bound.outcomes.items()
        for other in own.effects.terms
        if other.group == term.group
    }


def copies_of(bound: Bound) -> Copies:
    designs, count = bound.design.outcomes, len(bound.design.clusters)
    counts, codes, effect, unit = {}, {}, [], []
    for term, numbers in zip(bound.effects.terms, effects_of(bound), strict=True):
        keys = {
            name: designs[name].covariates.cluster.astype(np.int64) * term.count + level
            for name, level in levels_by_outcome(bound, term).items()
        }
        pairs = np.unique(np.concatenate(list(keys.values())))
        cluster, level = np.divmod(pairs, term.count)
        rank = np.arange(len(pairs)) - np.searchsorted(cluster, cluster)
        most = int(rank.max()) + 1
        unit += [term.unit] * most
        limits.check(limits.LAPLACE_PAIRS, count * sum(map(len, unit)) ** 2, _SUBJECT)
        # No row reads a spare copy, so it may stand for any level that the cluster has.
        levels = np.zeros((count, most), int)
        levels[cluster[rank == 0]] = level[rank == 0, None]
        levels[cluster, rank] = level
        counts[term.group] = count * most
        for name, own in keys.items():
            codes[name, term.group] = (cluster * most + rank)[np.searchsorted(pairs, own)]
        effect.append(numbers[levels].reshape(count, -1))

    def private(name: str, own: BoundModel) -> BoundModel:
        terms = [term.replace(count=counts[term.group], basis=None) for term in own.effects.terms]
        level = np.column_stack([codes[name, term.group] for term in terms]) if terms else None
        design = replace(own.design, covariates=replace(own.design.covariates, level=level))
        effects = Effects(terms, [-1] * len(terms), [None] * len(terms))
        return replace(own, design=design, levels=Levels({}, effects))

    outcomes = {name: private(name, own) for name, own in bound.outcomes.items()}
    return Copies(bound.with_outcomes(outcomes), np.hstack(effect), np.concatenate(unit))


def related(term: NormalEffects) -> Iterator[tuple[np.ndarray, np.ndarray]]:
    """Each connected set's levels, and a square root of their covariance when the sd is 1."""
    if (basis := term.basis) is None:
        return
    scale = np.sqrt(np.append(basis.variances, 0.0))
    for run in zip(basis.members, basis.axes, basis.numbers, strict=True):
        for members, axes, numbers in zip(*run, strict=True):
            yield members[members >= 0], axes[members >= 0] * scale[numbers]


class Blocks:
    """Sets of effects that neither a cluster nor a covariance ties to any other.

    A block-diagonal matrix is one flat array, which `stacks` cuts into blocks of each size.
    """

    def __init__(self, bound: Bound, copies: Copies) -> None:
        every = effects_of(bound)
        tied = [copies.effect, *every]
        for term, numbers in zip(bound.effects.terms, every, strict=True):
            tied += [numbers[members, 0][None] for members, _ in related(term)]
        first = np.concatenate([np.repeat(own[:, 0], own.shape[1]) for own in tied])
        other, self.count = np.concatenate([own.ravel() for own in tied]), every[-1].max() + 1
        graph = coo_array((np.ones(len(first)), (first, other)), (self.count, self.count))
        block = connected_components(graph, directed=False)[1]
        size = np.bincount(block)[block]
        # Work grows with the cube of a block's size.
        limits.check(limits.LAPLACE_EFFECTS, round(np.cbrt(np.sum(size**2.0))), _SUBJECT)
        order = np.lexsort((block, size))
        self.members = [order[size[order] == n].reshape(-1, n) for n in np.unique(size)]
        self._row, self._column = np.empty((2, self.count), np.int64)
        self._row[order] = np.cumsum(size[order]) - size[order]
        for members in self.members:
            self._column[members] = np.arange(members.shape[1])
        self._ends = np.cumsum([own.size * own.shape[1] for own in self.members])
        self.size = int(self._ends[-1])

    def places(self, rows: np.ndarray, columns: np.ndarray) -> np.ndarray:
        return self._row[rows] + self._column[columns]

    def stacks(self, flat: np.ndarray) -> list[np.ndarray]:
        pairs = zip(np.split(flat, self._ends[:-1]), self.members, strict=True)
        return [own.reshape(*members.shape, -1) for own, members in pairs]

    def times(self, stacks: list[np.ndarray], vector: np.ndarray) -> np.ndarray:
        product = np.empty(self.count)
        for stack, members in zip(stacks, self.members, strict=True):
            product[members] = np.einsum("bij,bj->bi", stack, vector[members])
        return product
