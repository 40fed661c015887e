"""A basis for related levels' effects: dense within each connected set, and zero between sets."""

from collections.abc import Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jaxtyping import Float

from jfrail.core.fusion import apart
from jfrail.core.parts import Part
from jfrail.effects.base import Blocks

# Sets within this ratio of sizes are padded to one size, and so take one product.
_SIZE_RATIO = 1.35


def _alike(sets: Sequence[Blocks]) -> list[list[Blocks]]:
    runs: list[list[Blocks]] = []
    for own in sorted(sets, key=lambda own: -own.members.shape[1]):
        largest = runs[-1][0].members.shape[1] if runs else np.inf
        if largest > 1 + _SIZE_RATIO * own.members.shape[1] or own.members.shape[1] == 1:
            runs.append([])
        runs[-1].append(own)
    return runs


def _stacked(arrays: list[np.ndarray], fill: float) -> np.ndarray:
    """Padding goes first, where the null directions are too."""
    size = max(array.shape[1] for array in arrays)
    widths = ([(0, 0)] + [(size - array.shape[1], 0)] * (array.ndim - 1) for array in arrays)
    return np.concatenate(
        [np.pad(a, width, constant_values=fill) for a, width in zip(arrays, widths, strict=True)]
    )


def _last_gives_zero(values: Array) -> Array:
    return jnp.pad(values, (0, 1))


class Basis(Part):
    """It starts as the covariance's eigenvectors, less those along which effects cannot vary."""

    def __init__(self, sets: Sequence[Blocks], keeps_null: bool) -> None:
        runs = _alike(sets)
        self.members = tuple(_stacked([own.members for own in run], -1) for run in runs)
        variances = [_stacked([own.variances for own in run], -1.0) for run in runs]
        kept = [values >= 0 if keeps_null else values > 0 for values in variances]
        self.axes: tuple[Any, ...] = tuple(
            _stacked([own.axes for own in run], 0.0) * mask[:, None]
            for run, mask in zip(runs, kept, strict=True)
        )
        is_kept, members = (np.concatenate([x.ravel() for x in y]) for y in (kept, self.members))
        # A place is an index into all the padded sets, laid end to end.
        self.axis_places = np.flatnonzero(is_kept)
        self.level_places = np.argsort(members)[np.sum(members < 0) :]
        self.variances = np.concatenate([x.ravel() for x in variances])[is_kept]
        numbers = np.where(is_kept, np.cumsum(is_kept) - 1, -1)
        pieces = np.split(numbers, np.cumsum([mask.size for mask in kept])[:-1])
        self.numbers = tuple(x.reshape(mask.shape) for x, mask in zip(pieces, kept, strict=True))

    def values(self, coefs: Float[Array, "column axis"]) -> Float[Array, "column level"]:
        # A column at a time, since XLA multiplies by a vector five times as fast as by a row.
        columns = self._stored(coefs)
        padded = jnp.stack([self._product("sla,sa->sl", own, self.numbers) for own in columns])
        return self._stored(self._stored(padded)[:, self.level_places])

    def projected(self, values: Float[Array, "any level"]) -> Float[Array, "any axis"]:
        padded = jax.vmap(lambda own: self._product("sla,sl->sa", own, self.members))(values)
        return padded[:, self.axis_places]

    def squared(self) -> "Basis":
        """Its `projected` takes a diagonal matrix over levels to that matrix's new diagonal."""
        return self.replace(axes=tuple(axes**2 for axes in self.axes))

    def scaled(self, scale: Float[Array, " axis"]) -> "Basis":
        scale = _last_gives_zero(scale)
        pairs = zip(self.axes, self.numbers, strict=True)
        return self.replace(axes=tuple(axes * scale[own][:, None] for axes, own in pairs))

    def diagonalising(self, weights: Float[Array, " level"]) -> list[Array]:
        """The rotations after which `axes' diag(weights) axes` is diagonal."""
        weights, rotations = _last_gives_zero(jnp.maximum(weights, 0)), []
        for axes, members, numbers in zip(self.axes, self.members, self.numbers, strict=True):
            matrix = jnp.einsum("sla,slb->sab", axes * weights[members][..., None], axes)
            # A negative eigenvalue keeps the padding in front.
            padding = (numbers < 0)[..., None] * jnp.eye(matrix.shape[1])[None]
            rotations.append(jnp.linalg.eigh(matrix - padding)[1])
        return rotations

    def rotated(self, rotations: Sequence[Array]) -> "Basis":
        pairs = zip(self.axes, rotations, strict=True)
        return self.replace(axes=tuple(jnp.matmul(*own, precision="highest") for own in pairs))

    def _stored(self, values: Array) -> Array:
        """XLA would otherwise work out each value again for every gather that reads it."""
        return apart(lambda: values, self.level_places[0] >= 0)

    def _product(self, subscripts: str, given: Array, indices: Sequence[Any]) -> Array:
        given = _last_gives_zero(given)
        products = (
            jnp.einsum(subscripts, axes, given[index], precision="highest").ravel()
            for axes, index in zip(self.axes, indices, strict=True)
        )
        return jnp.concatenate(list(products))
