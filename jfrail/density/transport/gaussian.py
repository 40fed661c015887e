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

Vector = list[Array]
"""Over all of a tree's scores, in a piece for each column of each term."""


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


def information_times(effects: Effects, information: Sequence[Array], w: list[Array]) -> Any:
    def half_square(w: list[Array]) -> Any:
        known, total = dict[int, Array](), jnp.zeros(())
        for index in (index for tree in trees(effects) for index in tree):
            own = whole = w[index]
            if (parent := effects.parents[index]) is not None:
                whole = jnp.concatenate([own, known[effects.within[index]][:, parent.level]])
            known[index] = whole
            weighted = whole.at[: len(own)].multiply(0.5)
            total += jnp.sum(own[:, None] * information[index] * weighted[None])
        return total

    return jax.grad(half_square)(w)


class _Factor(NamedTuple):
    """Cholesky's rows for the scores behind one term's effects, for every level at once."""

    reciprocals: list[Array]
    """Of the diagonal."""
    rows: list[list[Array]]
    """Against the term's columns, its ancestors', the linear part and the downdate."""
    log_determinant: Array


def _factor(front: list[list[Array]], root: Array, scale: Array | None) -> _Factor:
    """Entries are kept apart, since XLA vectorises no loop that joins or slices them."""
    size, reciprocals, total = len(root), [], jnp.zeros(())

    def rooted(entries: Sequence[Array], column: int) -> Array:
        first, *rest = (root[i, column] * entries[i] for i in range(column, size))
        return sum(rest, first) if scale is None else scale * sum(rest, first)

    rows = [[rooted(own, j) for own in zip(*front, strict=True)] for j in range(size)]
    rows = [[rooted(row, j) for j in range(size)] + row[size:] for row in rows]
    for j in range(size):
        pivot = jnp.maximum(1 + rows[j][j], _LEAST_PIVOT)
        reciprocals.append(1 / jnp.sqrt(pivot))
        total += jnp.sum(quick_log1p(pivot / _LEAST_PIVOT - 1)) / 2
        rows[j] = [entry * reciprocals[j] for entry in rows[j]]
        for i in range(j + 1, size):
            rows[i] = [
                own - rows[j][i] * other for own, other in zip(rows[i], rows[j], strict=True)
            ]
    return _Factor(reciprocals, rows, total)


def _inner(one: Vector, other: Vector) -> Array:
    first, *rest = (jnp.sum(a * b) for a, b in zip(one, other, strict=True))
    return sum(rest, first)


def _widened(mean: Vector, directions: list[Vector], scores: Vector) -> tuple[Vector, Array]:
    """G (G' mean + scores) and log det G, where G G' is the inverse of I less the squares."""
    steps, log_jacobian = [], jnp.zeros(())

    def stretched(vector: Vector, direction: Vector, gain: Array) -> Vector:
        along = gain * _inner(direction, vector)
        return [own + along * step for own, step in zip(vector, direction, strict=True)]

    while directions:
        direction, *rest = directions
        square = _inner(direction, direction)
        remainder = jnp.sqrt(jnp.maximum(1 - square, _LEAST_REMAINDER))
        gain = 1 / (remainder * (1 + remainder))
        # Not 1 / remainder, so that it stays the true determinant if the floor was reached.
        log_jacobian += jnp.log1p(gain * square)
        mean, *directions = (stretched(vector, direction, gain) for vector in (mean, *rest))
        steps.append((direction, gain))
    whitened = list(map(jnp.add, mean, scores))
    for step in reversed(steps):
        whitened = stretched(whitened, *step)
    return whitened, log_jacobian


def _eliminated(
    effects: Effects,
    tree: list[int],
    quadratics: Sequence[Quadratic],
    roots: Sequence[Array],
    scales: Sequence[Array | None],
) -> dict[int, _Factor]:
    """The finest levels first. Each passes what is left of its rows to the level it lies in."""
    factors, passed = {}, dict[int, Any]()
    for index in reversed(tree):
        information, linear, downdate = quadratics[index]
        (size, width, _), gained = information.shape, passed.get(index)
        front = [[*information[j], linear[j], *downdate[j]] for j in range(size)]
        if gained is not None:
            front = [list(map(jnp.add, front[j], gained[j])) for j in range(size)]
        factors[index] = factor = _factor(front, roots[index], scales[index])
        if (parent := effects.parents[index]) is not None:
            rows, above = jnp.array(factor.rows)[:, size:], effects.within[index]
            update = -jnp.sum(rows[:, : width - size, None] * rows[:, None], axis=0)
            update = update if gained is None else update + gained[size:, size:]
            summed = jax.ops.segment_sum(update.T, parent.level, effects.terms[above].count).T
            passed[above] = passed.get(above, 0.0) + summed
    return factors


def transported(
    effects: Effects,
    quadratics: Sequence[Quadratic],
    roots: Sequence[Array],
    scales: Sequence[Array | None],
    scores: Sequence[Array],
) -> tuple[list[Array], Array]:
    """Each term's coefficients, and the log prior density of the scores, less a constant."""
    known, total = dict[int, Array](), jnp.zeros(())
    for tree in trees(effects):
        factors = _eliminated(effects, tree, quadratics, roots, scales)
        sides = [row[quadratics[i].information.shape[1] :] for i in tree for row in factors[i].rows]
        mean, *directions = map(list, zip(*sides, strict=True))
        whitened, log_jacobian = _widened(mean, directions, [x for i in tree for x in scores[i]])
        total += log_jacobian
        for index in tree:
            (reciprocals, rows, log_determinant), root = factors[index], roots[index]
            size, scale = len(root), scales[index]
            solved, whitened = whitened[:size], whitened[size:]
            if (parent := effects.parents[index]) is not None:
                solved += list(known[effects.within[index]][:, parent.level])
            for j in reversed(range(size)):
                later = sum(rows[j][i] * solved[i] for i in range(j + 1, len(solved)))
                solved[j] = (solved[j] - later) * reciprocals[j]
            total -= log_determinant + _inner(solved[:size], solved[:size]) / 2
            coefs = [sum(root[i, j] * solved[j] for j in range(i + 1)) for i in range(size)]
            coefs = coefs if scale is None else [own * scale for own in coefs]
            known[index] = jnp.stack([*coefs, *solved[size:]])
    return [known[index][: len(root)] for index, root in enumerate(roots)], total
