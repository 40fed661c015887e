"""For code that runs in NumPy on the host, where nothing compiles, and in JAX when traced."""

from collections.abc import Iterable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array


def namespace(*arrays: Any) -> Any:
    """NumPy, unless one of the arrays is JAX's."""
    return jnp if any(isinstance(array, Array) for array in arrays) else np


def aligned(*arrays: Any) -> list[Any]:
    """With leading axes added, so that all have one rank. JAX can be set to refuse to do that."""
    xp, rank = namespace(*arrays), max(map(np.ndim, arrays))
    return [xp.expand_dims(array, tuple(range(rank - np.ndim(array)))) for array in arrays]


def is_traced(tree: Any) -> bool:
    return any(isinstance(leaf, jax.core.Tracer) for leaf in jax.tree.leaves(tree))


def sum_by(index: Any, values: Any, size: int) -> Any:
    """For each of `size` indices, the sum of its values along the first axis."""
    if namespace(index, values) is jnp:
        return jax.ops.segment_sum(values, index, size)
    totals = np.zeros((size, *values.shape[1:]), values.dtype)
    np.add.at(totals, index, values)
    return totals


def added(terms: Iterable[Any]) -> Any:
    """Their sum, with no 0 to start from, which would be one more operation to compile."""
    first, *others = terms
    return sum(others, first)


def choose(condition: Any, yes: Any, no: Any) -> Any:
    """`where`, on every leaf of two pytrees."""
    return jax.tree.map(lambda a, b: namespace(condition, a, b).where(condition, a, b), yes, no)


def seed_from(rng: np.random.Generator) -> np.ndarray:
    """A key as plain numbers, which a compiled program opens with `as_key`."""
    return rng.integers(2**32, size=2, dtype=np.uint32)


def as_key(seed: Array) -> Array:
    return jax.random.wrap_key_data(seed, impl="threefry2x32")
