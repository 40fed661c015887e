"""A Gaussian approximation to the likelihood of the effects, and the map that it gives from scores.

With the prior, it makes a Gaussian law for the effects given their standard deviations. The map
takes independent standard normal scores to that law. It is triangular, so its Jacobian is exact
and cheap, and a poor approximation costs only speed.

Groupings that are nested form a tree, whose finer levels are eliminated first. What ties one tree
to another is left out. Within a tree the mean effect is hardly informed, because the baseline or
a coefficient can take it up; that is a downdate of low rank.
"""

from collections.abc import Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array
from jaxtyping import Float

from jfrail.core.special import quick_log1p
from jfrail.density.effects.model import Effects

# Pivots are at least 1 unless the likelihood curves upward.
_LEAST_PIVOT = 0.5
_LEAST_REMAINDER = 1e-6


class Quadratic(NamedTuple):
    """One term's rows of -w'(H - RR')w / 2 + b'w, where w are coefficients on its basis."""

    information: Float[Array, "column column_or_ancestor axis"]
    """H, against its own columns and then those of the levels that each level lies in."""
    linear: Float[Array, "column axis"]
    downdate: Float[Array, "column direction axis"]


def ancestors(effects: Effects, index: int) -> list[int]:
    """The nearest first."""
    parent = effects.within[index]
    return [] if parent < 0 else [parent, *ancestors(effects, parent)]


def trees(effects: Effects) -> list[list[int]]:
    """The terms of each tree, every one before those that are nested in it."""
    lines = [[index, *ancestors(effects, index)] for index in range(len(effects.terms))]
    roots = [line[0] for line in lines if len(line) == 1]
    return [[x[0] for x in sorted(lines, key=len) if x[-1] == root] for root in roots]


def with_ancestors(effects: Effects, index: int, own: Array, known: dict[int, Array]) -> Array:
    """A term's coefficients, above those of its ancestors at each of its levels."""
    if (parent := effects.parents[index]) is None:
        return own
    return jnp.concatenate([own, known[effects.within[index]][:, parent.level]])


def information_times(effects: Effects, information: Sequence[Array], w: list[Array]) -> Any:
    def half_square(w: list[Array]) -> Any:
        known, total = dict[int, Array](), jnp.zeros(())
        for index in (index for tree in trees(effects) for index in tree):
            own = w[index]
            known[index] = whole = with_ancestors(effects, index, own, known)
            weighted = whole.at[: len(own)].multiply(0.5)
            total += jnp.sum(own[:, None] * information[index] * weighted[None])
        return total

    return jax.grad(half_square)(w)


def _pivot_rows(front: Array, root: Array, scale: Array | None) -> list[Array]:
    """Cholesky's rows for the scores behind one term's effects, shaped (column, axis) each."""
    size = len(root)
    front = jnp.sum(root[:, :, None, None] * front[:, None], axis=0)
    own = jnp.sum(front[:, :size, None] * root[None, :, :, None], axis=1)
    if scale is not None:
        front, own = front * scale[None, None], own * scale[None, None] ** 2
    rows = list(jnp.concatenate([own + jnp.eye(size)[..., None], front[:, size:]], axis=1))
    for j in range(size):
        pivot = jnp.maximum(rows[j][j], _LEAST_PIVOT)
        rows[j] = rows[j].at[j].set(pivot) * jax.lax.rsqrt(pivot)[None]
        for i in range(j + 1, size):
            rows[i] = rows[i] - rows[j][i][None] * rows[j]
    return rows


def _widened(mean: Array, directions: list[Array], scores: Array) -> tuple[Array, Any]:
    """G (G' mean + scores) and log det G, where G G' is the inverse of I less the squares."""
    steps, log_jacobian = [], jnp.zeros(())

    def stretched(vector: Array, direction: Array, gain: Array) -> Array:
        return vector + gain * jnp.sum(direction * vector) * direction

    while directions:
        direction, *rest = directions
        remainder = jnp.sqrt(jnp.maximum(1 - jnp.sum(direction**2), _LEAST_REMAINDER))
        # Not 1 / remainder, so that it stays the true determinant if the floor was reached.
        gain = 1 / (remainder * (1 + remainder))
        log_jacobian += jnp.log1p(gain * jnp.sum(direction**2))
        mean, *directions = (stretched(vector, direction, gain) for vector in (mean, *rest))
        steps.append((direction, gain))
    whitened = mean + scores
    for step in reversed(steps):
        whitened = stretched(whitened, *step)
    return whitened, log_jacobian


def transported(
    effects: Effects,
    quadratics: Sequence[Quadratic],
    roots: Sequence[Array],
    scales: Sequence[Array | None],
    scores: Sequence[Array],
) -> tuple[list[Array], Array]:
    """Each term's coefficients, and the log prior density of the scores, less a constant."""
    rows, known, total = dict[int, list[Array]](), dict[int, Array](), jnp.zeros(())
    for tree in trees(effects):
        passed: dict[int, Any] = dict.fromkeys(tree)
        for index in reversed(tree):
            information, linear, downdate = quadratics[index]
            (size, width, _), gained = information.shape, passed[index]
            front = jnp.concatenate([information, linear[:, None], downdate], axis=1)
            front = front if gained is None else front + gained[:size]
            rows[index] = _pivot_rows(front, roots[index], scales[index])
            if (parent := effects.parents[index]) is not None:
                squares = [row[size:width, None] * row[None, size:] for row in rows[index]]
                update = -sum(squares[1:], squares[0])
                update = update if gained is None else update + gained[size:, size:]
                above = effects.within[index]
                summed = jax.ops.segment_sum(update.T, parent.level, effects.terms[above].count).T
                passed[above] = summed if passed[above] is None else passed[above] + summed

        sides = [row[quadratics[i].information.shape[1] :] for i in tree for row in rows[i]]
        mean, *directions = jnp.concatenate(sides, axis=1)
        flat = jnp.concatenate([scores[index].ravel() for index in tree])
        whitened, log_jacobian = _widened(mean, directions, flat)
        total, first = total + log_jacobian, 0

        for index in tree:
            (size, count), width = scores[index].shape, quadratics[index].information.shape[1]
            own, first = (
                whitened[first : first + size * count].reshape(size, count),
                first + size * count,
            )
            solved = list(with_ancestors(effects, index, jnp.zeros_like(own), known))
            for j, row in reversed(list(enumerate(rows[index]))):
                solved[j] = (own[j] - sum(row[i] * solved[i] for i in range(j + 1, width))) / row[j]
                total -= jnp.sum(solved[j] ** 2 / 2 + quick_log1p(2 * row[j] - 1))
            coefs = jnp.sum(roots[index][..., None] * jnp.stack(solved[:size])[None], axis=1)
            if (scale := scales[index]) is not None:
                coefs = coefs * scale[None]
            known[index] = jnp.stack([*coefs, *solved[size:]])
    return [known[index][: len(root)] for index, root in enumerate(roots)], total
