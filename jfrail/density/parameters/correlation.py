"""Correlations among a level's effects, and the LKJ prior on them.

They are the lower triangle of the matrix, row by row, less the pairs of columns that lie in
different blocks. The sampler moves partial correlations, which any values keep positive definite.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jfrail.core.parts import Parameter, Prior, Support
from jfrail.density.parameters.rules import Default, Given, Point, Units

LKJ = "LKJ"


@dataclass(frozen=True)
class Correlations(Parameter):
    blocks: tuple[int, ...] = ()

    @property
    def constrain_each_other(self) -> bool:
        return max(map(self.blocks.count, self.blocks)) > 2

    def are_possible(self, values: Any) -> bool:
        matrix = np.eye(len(self.blocks))
        matrix[tuple(np.transpose(_pairs(self.blocks)))] = np.ravel(values)
        return bool(np.linalg.eigvalsh(matrix)[0] > 0)


def _pairs(blocks: Sequence[int]) -> list[tuple[int, int]]:
    return [(i, j) for i, block in enumerate(blocks) for j in range(i) if blocks[j] == block]


def correlations_of(columns: Sequence[str], blocks: tuple[int, ...]) -> Correlations | None:
    if not (labels := tuple(f"{columns[j]}, {columns[i]}" for i, j in _pairs(blocks))):
        return None
    prior = Prior(LKJ, (1.0,))
    return Correlations(Support(-1.0, 1.0), prior, size=len(labels), labels=labels, blocks=blocks)


def _factor(values: Any, blocks: Sequence[int], are_partial: bool) -> tuple[Array, Array]:
    """The Cholesky factor and the partial correlations, written out since they are so small."""
    size, partials = len(blocks), []
    rows: list[list[Any]] = [[0.0] * size for _ in range(size)]
    left: list[Any] = [1.0] * size
    for (i, j), value in zip(_pairs(blocks), values, strict=True):
        if not are_partial:
            known = sum(rows[i][k] * rows[j][k] for k in range(j))
            value = (value - known) / jnp.sqrt(left[i] * left[j])
        rows[i][j], left[i] = value * jnp.sqrt(left[i]), left[i] * (1 - value) * (1 + value)
        partials.append(value)
    for i in range(size):
        rows[i][i] = left[i] ** 0.5
    return jnp.array(rows), jnp.array(partials)


def cholesky(correlations: Any, blocks: Sequence[int]) -> Array:
    return _factor(correlations, blocks, are_partial=False)[0]


class Lkj(Default):
    """Lewandowski, Kurowicka and Joe's density, det(R)^(concentration - 1), in each block."""

    def __init__(self, prior: Prior, blocks: tuple[int, ...]) -> None:
        self.priors, self.blocks = {"prior": prior}, blocks

    @property
    def _later(self) -> np.ndarray:
        """For each pair, half the number of its block's columns after its first, less one."""
        blocks = self.blocks
        return np.array([(blocks[j + 1 :].count(blocks[j]) - 1) / 2 for _, j in _pairs(blocks)])

    def _correlations(self, partials: Array) -> Array:
        lower = _factor(partials, self.blocks, are_partial=True)[0]
        return jnp.stack([jnp.sum(lower[i] * lower[j]) for i, j in _pairs(self.blocks)])

    def forward(self, z: Array, units: Units) -> Point:
        (concentration,), log_room = self.prior.arguments, 2 * (np.log(2) - jnp.logaddexp(z, -z))
        shape, gammaln = concentration + self._later, jax.scipy.special.gammaln
        constant = gammaln(shape + 0.5) - gammaln(shape) - np.log(np.pi) / 2
        log_prior = constant + (concentration - 1) * log_room
        return Point(self._correlations(jnp.tanh(z)), log_prior, (self._later + 1) * log_room)

    def inverse(self, value: Array, units: Units) -> Array:
        return jnp.arctanh(_factor(value, self.blocks, are_partial=False)[1])

    def draw(self, key: Array, shape: tuple[int, ...], units: Units) -> Array:
        both = self.prior.arguments[0] + self._later
        return self._correlations(2 * jax.random.beta(key, both, both) - 1)

    def expected(self, units: Units) -> None:
        return None


class GivenLkj(Lkj, Given):
    """The same, as the user's choice."""
