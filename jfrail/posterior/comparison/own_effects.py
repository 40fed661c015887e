"""The likelihood of a unit, with the normal effects that it alone informs integrated out.

Left in, such effects fit their unit so well that importance sampling cannot leave it out. They are
integrated over their law given the other effects, by adaptive Gauss-Hermite quadrature at each
draw (Merkle, Furr and Rabe-Hesketh, 2019; Li, Qiu, Zhang and Feng, 2016).
"""

import itertools
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jaxtyping import Float

from jfrail.core.compiling import program
from jfrail.core.parts import Params
from jfrail.density.bound import Bound
from jfrail.density.effects.term import NormalEffects
from jfrail.density.likelihood import Likelihood
from jfrail.posterior.comparison.rows import row_levels

Scores = Float[Array, "column unit"]

_NODES = {1: 13, 2: 7, 3: 5}
"""Along each axis, by the number of axes."""
MOST_COLUMNS = max(_NODES)
_NUDGE = 1e-2
_MOST_STEPS, _NEAR = 40, 0.5
# Pivots are at least 1 unless the likelihood curves upward.
_LEAST_PIVOT = 0.5


class Own(NamedTuple):
    term: NormalEffects
    level: Any
    """For each unit, the one level that is its own, or -1."""


def own_levels(bound: Bound, term: NormalEffects, unit: np.ndarray) -> np.ndarray:
    """For each unit, the level that holds all its rows and no others, or -1."""
    level = row_levels(bound.design, term.group)
    keys = (unit.astype(np.int64) * term.count + level)[level >= 0]
    units, levels = np.divmod(np.unique(keys), term.count)
    is_own = (np.bincount(units)[units] == 1) & (np.bincount(levels)[levels] == 1)
    found = np.full(unit.max() + 1, -1)
    found[units[is_own]] = levels[is_own]
    return found


def integrable(bound: Bound, unit: np.ndarray) -> list[Own]:
    """The terms with the most levels of a unit's own, as many as the quadrature can take."""
    found = []
    for term in bound.effects.terms:
        level = own_levels(bound, term, unit)
        # Under a constraint, such as an ICAR's sum, the other levels fix this one.
        level[(level >= 0) & ~_is_free(term)[level]] = -1
        found += [Own(term, level)] * bool((level >= 0).any())
    chosen: list[Own] = []
    for own in sorted(found, key=lambda own: -np.sum(own.level >= 0)):
        if sum(len(x.term.columns) for x in (*chosen, own)) <= MOST_COLUMNS:
            chosen.append(own)
    return chosen


def _is_free(term: NormalEffects) -> np.ndarray:
    if (basis := term.basis) is None:
        return np.ones(term.count, bool)
    spanned = np.concatenate([np.sum(axes**2, axis=2).ravel() for axes in basis.axes])
    return spanned[basis.level_places] > 1 - 1e-9


def _given_the_rest(own: Own, params: Params) -> tuple[Scores, Array]:
    """The scores of each unit's effects given the other levels', and the factor on their sd."""
    term, values = own.term, jnp.asarray(params[own.term.key]).T
    away, spread = values, jnp.ones(term.count)
    if (basis := term.basis) is not None:
        precision = term.scale(params)[None] ** -2
        spread = basis.squared().values(precision)[0] ** -0.5
        away = basis.values(basis.projected(values) * precision) * spread[None]
    scores = jax.scipy.linalg.solve_triangular(term.root(params), away[:, own.level], lower=True)
    is_own = own.level >= 0
    return jnp.where(is_own[None], scores, 0.0), jnp.where(is_own, spread[own.level], 0.0)


def _cholesky(matrix: dict[tuple[int, int], Array]) -> dict[tuple[int, int], Array]:
    """Written out, since there is a tiny matrix for each unit. The keys run by rows."""
    lower: dict[tuple[int, int], Array] = {}
    for (i, j), value in matrix.items():
        left = value - sum(lower[i, k] * lower[j, k] for k in range(j))
        lower[i, j] = jnp.sqrt(jnp.maximum(left, _LEAST_PIVOT)) if i == j else left / lower[j, j]
    return lower


def _backward(lower: dict[tuple[int, int], Array], side: Any) -> Scores:
    found: dict[int, Array] = {}
    for i in reversed(range(len(side))):
        found[i] = (side[i] - sum(lower[k, i] * x for k, x in found.items())) / lower[i, i]
    return jnp.stack([found[i] for i in range(len(side))])


def _peak(density: Callable[[Scores], Array], start: Scores) -> tuple[Scores, Any]:
    """By Newton's method on differences: the mode, and the Cholesky factor of the curvature."""
    size = len(start)
    pairs, axes = [(i, j) for i in range(size) for j in range(i + 1)], np.eye(size)
    half = np.array([axes[i] + axes[j] * (i != j) for i, j in pairs])
    nudges = _NUDGE * np.concatenate([0 * half[:1], half, -half])

    def improved(state: Any) -> Any:
        scores, _, _, steps = state
        values = jax.lax.map(lambda nudge: density(scores + nudge[:, None]), nudges)
        above, below = jnp.split(values[1:] - values[:1], 2)
        bend = dict(zip(pairs, -(above + below) / _NUDGE**2, strict=True))
        mixed = {(i, j): (x - bend[i, i] - bend[j, j]) / 2 for (i, j), x in bend.items()}
        lower = _cholesky({(i, j): (bend if i == j else mixed)[i, j] for i, j in pairs})
        whitened: list[Array] = []
        for i in range(size):
            slope = (above - below)[pairs.index((i, i))] / (2 * _NUDGE)
            whitened.append(
                (slope - sum(lower[i, k] * whitened[k] for k in range(i))) / lower[i, i]
            )
        step = _backward(lower, whitened)
        step /= jnp.maximum(1, jnp.abs(step).max(axis=0, keepdims=True) / 2)
        return scores + step, lower, jnp.nanmax(jnp.abs(jnp.stack(whitened))), steps + 1

    return jax.lax.while_loop(
        lambda state: (state[2] > _NEAR) & (state[3] < _MOST_STEPS),
        improved,
        (start, dict.fromkeys(pairs, start[0]), jnp.inf, 0),
    )[:2]


def _log_integral(density: Callable[[Scores], Array], start: Scores) -> Array:
    (mode, lower), size = _peak(density, start), len(start)
    points, weights = np.polynomial.hermite_e.hermegauss(_NODES[size])
    log_weights = np.log(weights / weights.sum()) + points**2 / 2
    grid = np.array(list(itertools.product(range(len(points)), repeat=size)))
    values = jax.lax.map(lambda node: density(mode + _backward(lower, node)), points[grid])
    values = jnp.where(jnp.isnan(values), -jnp.inf, values) + log_weights[grid].sum(axis=1)[:, None]
    return jax.nn.logsumexp(values, axis=0) - sum(jnp.log(lower[i, i]) for i in range(size))


@program
def integrated(
    likelihood: Likelihood, owns: list[Own], unit_of_slot: Array, draws: Params
) -> Array:
    """Shaped (draw, unit)."""
    count, ends = len(owns[0].level), np.cumsum([len(own.term.columns) for own in owns])[:-1]

    def at(params: Params) -> Array:
        drawn, spreads = zip(*(_given_the_rest(own, params) for own in owns), strict=True)
        roots, start = [own.term.root(params) for own in owns], jnp.concatenate(drawn)

        def density(scores: Scores) -> Array:
            moved, parts = dict(params), jnp.split(scores - start, ends)
            for (term, level), root, spread, part in zip(owns, roots, spreads, parts, strict=True):
                moved[term.key] = params[term.key].at[level].add((root @ part * spread[None]).T)
            by_unit = jax.ops.segment_sum(likelihood.per_slot(moved), unit_of_slot, count)
            return by_unit - jnp.sum(scores**2, axis=0) / 2

        return _log_integral(density, start)

    return jax.lax.map(at, draws)
