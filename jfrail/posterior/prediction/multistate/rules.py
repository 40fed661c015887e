"""A few values of log W, with weights, that stand for what is known of a frailty."""

from collections.abc import Callable, Sequence
from functools import cache
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.tree_util import Partial

from jfrail.core.compiling import program
from jfrail.core.parts import Params
from jfrail.core.special import ceiling
from jfrail.density.integrators.loadings import log_likelihood
from jfrail.density.integrators.nodes import POSTERIOR, Integrand, normalised, weighted_nodes
from jfrail.density.integrators.trapezoid import log_loaded_moment
from jfrail.frailty.base import Frailty

# Logs of a cumulative hazard, between which its survival goes from flat to falling.
_SHOULDER = np.array([-5.0, -1.5, 1.0])
MOST_NODES = 40
_NEGLIGIBLE = 1e-11
_BISECTIONS = 32
# Values of log W, and of log s in a Laplace transform, where the most exposure in question is 1.
_LATTICE = np.concatenate([[-40.0, -4.0], np.arange(-3.0, 14.0, 0.45), np.arange(14.0, 30.0)])
_EXPOSURES = np.concatenate([[-np.inf], np.arange(-32.0, 1.6, 0.25)])


def shoulders(exposures: Sequence[Array], loadings: Sequence[Any]) -> Array:
    """The values of log W over which survival to each exposure sets in."""
    cuts = jnp.concatenate(
        [(_SHOULDER - jnp.log(s)) / power for s, power in zip(exposures, loadings, strict=True)]
    )
    return jnp.where(jnp.isfinite(cuts), cuts, -jnp.inf)


def from_density(
    frailty: Frailty, params: Params, seen: tuple[Array, Array, Array], floor: Array, cuts: Array
) -> tuple[Array, Array]:
    """Many nodes and their log weights. `seen` is each outcome's events, exposure and loading."""
    integrand = Integrand(Partial(log_likelihood, *seen), floor[None], cuts[None])
    log_w, log_weight = normalised(*weighted_nodes(integrand, frailty, params, POSTERIOR))
    return log_w[0], log_weight[0]


def fewer(log_w: Array, weight: Array, count: int) -> tuple[Array, Array]:
    """Gauss's rule for the same law, by Lanczos's recurrence, on a scale with shorter tails."""
    log_w = log_w.clip(-4 * ceiling(log_w), ceiling(log_w))
    weight = jnp.where(weight > _NEGLIGIBLE, weight, 0.0)
    centre = weight @ log_w.clip(-8.0, None)
    points = jnp.arcsinh((log_w - centre) / 2)

    def step(state: tuple[Array, Array, Array], _: None) -> tuple[tuple, tuple]:
        last, now, beside = state
        middle = (points * now) @ now
        following = (points - middle) * now - beside * last
        size = jnp.sqrt(following @ following)
        return (now, following / jnp.maximum(size, 1e-30), size), (middle, size)

    first = jnp.zeros_like(weight), jnp.sqrt(weight / weight.sum()), jnp.zeros(())
    middles, sizes = jax.lax.scan(step, first, length=count)[1]
    ends = jnp.where(weight > 0, points, 0.0)
    values, weight = _gauss(middles, jnp.maximum(sizes, 1e-30), ends.min(), ends.max())
    return centre + 2 * jnp.sinh(values), weight


@program
def errors_of_mean(frailty: Frailty, draws: Params, loadings: Array) -> Array:
    """At each draw, the error in log E[W^loading] of the rule for a new cluster."""

    def at_draw(params: Params, loading: Array) -> Array:
        none, floor = jnp.zeros(1), jnp.asarray(-jnp.inf)
        log_w, log_weight = from_density(frailty, params, (none, none, none), floor, jnp.zeros(0))
        log_w, weight = fewer(log_w, jnp.exp(log_weight), MOST_NODES)
        exact = log_loaded_moment(frailty, params, [none, none + 1], [none, none], [loading])
        return jax.nn.logsumexp(loading * log_w, b=weight) - exact[0]

    return jax.lax.map(lambda own: at_draw(*own), (draws, loadings))


def _gauss(middles: Array, sizes: Array, low: Array, high: Array) -> tuple[Array, Array]:
    """The nodes and weights of a Jacobi matrix. LAPACK, called from several threads, can hang."""
    ranks, earlier = jnp.arange(len(middles)), jnp.append(0.0, sizes[:-1])

    def bisect(step: Array, x: Array) -> Array:
        def sturm(state: tuple[Array, Array], row: tuple[Array, Array]) -> tuple[tuple, None]:
            pivot = row[0] - x - row[1] ** 2 / state[0]
            return (pivot, state[1] + (pivot < 0)), None

        (_, below), _ = jax.lax.scan(sturm, (jnp.ones_like(x), 0 * ranks), (middles, earlier))
        return x + jnp.where(below > ranks, -1, 1) * (high - low) * 0.5 ** (step + 2)

    x = jax.lax.fori_loop(0, _BISECTIONS, bisect, jnp.full(len(middles), (low + high) / 2))

    def following(state: tuple[Array, Array], row: tuple[Array, ...]) -> tuple[tuple, Array]:
        last, now = state
        return (now, ((x - row[0]) * now - row[1] * last) / row[2]), now**2

    squares = jax.lax.scan(following, (0 * x, 0 * x + 1), (middles, earlier, sizes))[1]
    weight = jnp.fmax(1 / squares.sum(axis=0), 0.0)
    return x, weight / weight.sum()


@cache
def _factors() -> tuple[np.ndarray, np.ndarray]:
    """A pseudo-inverse as two factors. Their product would spread rounding into every answer."""
    left, sizes, right = np.linalg.svd(np.exp(-np.exp(_EXPOSURES[:, None] + _LATTICE[None])))
    kept = np.flatnonzero(sizes > 1e-9 * sizes[0])
    return right[kept].T / sizes[None, kept], left[:, kept].T


def from_transform(
    log_moment: Callable[[int, Array], Array], most: Array, is_bounded: bool
) -> tuple[Array, Array]:
    """For a law with no density: weights, of either sign, that give it the right E[exp(-sW)].

    Every chance is a mixture of such terms, for s up to `most`. What is not bounded is first
    divided by a cubic in W, by which the law is multiplied.
    """
    if not is_bounded:
        mean = jnp.exp(log_moment(1, jnp.zeros(1)))[0]
        most = jnp.maximum(most, 2 / mean)
    s, log_w = most * np.exp(_EXPOSURES), _LATTICE - jnp.log(most)
    transform, cubic = jnp.exp(log_moment(0, s)), jnp.ones(())
    if not is_bounded:
        transform += sum(
            factor * jnp.exp(log_moment(order, s)) / (4 * mean) ** order
            for order, factor in enumerate((3, 3, 1), 1)
        )
        cubic = (1 + jnp.exp(log_w) / (4 * mean)) ** 3
    outer, inner = _factors()
    return log_w, outer @ (inner @ transform) / cubic
