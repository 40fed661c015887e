"""The search for a density's modes, and its curvature at the highest."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jfrail.core.arrays import choose, namespace
from jfrail.core.compiling import as_one_kernel
from jfrail.sampling.target import Target

_LONGEST_STEP = 2.0
STARTS = 4
SEARCH_LIMITS = (1e-5, 300)
"""The gain in log density at which a climb stops, and its most gradients."""


class Modes(NamedTuple):
    """One optimum for each start, the highest first."""

    positions: Any
    logdensities: Any
    hessian: Any
    """Of minus the log density, at the highest."""
    gradient: Any
    coordinate_slopes: Any
    gradient_evaluations: Any
    transport: Any = None


class _Climb(NamedTuple):
    position: Array
    loss: Array
    gradient: Array
    memory: Any
    direction: Array
    step: Array
    evaluations: Array
    done: Array


def climb(loss_and_gradient: Any, start: Array, tolerance: Array, most: Array) -> _Climb:
    """L-BFGS with backtracking, as one loop so that the gradient is compiled only once."""
    import optax

    lbfgs = optax.scale_by_lbfgs(memory_size=12)
    empty = lbfgs.init(start)

    def iterate(now: _Climb) -> _Climb:
        position = now.position + now.step * now.direction
        loss, gradient = loss_and_gradient(position)
        slope = now.step * jnp.vdot(now.gradient, now.direction)
        improved = (loss <= now.loss + 1e-4 * slope) & jnp.isfinite(loss + jnp.sum(gradient))
        convex = jnp.vdot(gradient - now.gradient, now.direction) > 0
        update, memory = lbfgs.update(gradient, choose(convex, now.memory, empty), position)
        steepest = gradient / (2 * jnp.linalg.norm(gradient) + 1e-30)
        direction = -jnp.where(convex, update, steepest)
        step = jnp.minimum(1.0, _LONGEST_STEP / jnp.max(jnp.abs(direction)))
        flat = -jnp.vdot(gradient, direction) < tolerance
        count = now.evaluations + 1
        forward = _Climb(position, loss, gradient, memory, direction, step, count, flat)
        stuck = (now.step < 1e-7) | jnp.isinf(now.loss)
        back = now._replace(step=0.25 * now.step, evaluations=count, done=stuck)
        return choose(improved, forward, back)

    zero, one = jnp.zeros_like(start), jnp.ones((), start.dtype)
    first = _Climb(start, one * jnp.inf, zero, empty, zero, one, jnp.asarray(0), jnp.asarray(False))
    return jax.lax.while_loop(lambda now: ~now.done & (now.evaluations < most), iterate, first)


def nudge_for(position: Array) -> Any:
    return jnp.finfo(position.dtype).eps ** 0.3


def starts_at(target: Target, offsets: Array) -> Array:
    """The last is offset from the prior's start, and the rest from the target's."""
    return (target.start()[None] + offsets).at[-1].set(target.start(at_priors=True) + offsets[-1])


def _climbs(target: Target, offsets: Array, tolerance: Array, most: Array) -> Any:
    """Where each climb ends: first those from the offsets, then those from beside the best.

    The latter stop at once, and give differences of the gradient. These compile far sooner than its
    derivative and serve as well, and in one loop the gradient is compiled only once.
    """
    starts, latent = starts_at(target, offsets), jax.tree.map(jnp.asarray, target.latent)
    loss_and_gradient = jax.value_and_grad(lambda x: -target.logdensity(x, latent))
    nudges = nudge_for(starts) * np.concatenate([np.eye(target.size), -np.eye(target.size)])

    def visit(best: tuple[Array, Array], task: tuple[Array, Array]) -> Any:
        point, is_nudge = task
        first, limit = point + is_nudge * best[0], jnp.where(is_nudge, 1, most)
        top = climb(loss_and_gradient, first, tolerance, limit)
        best = choose(~is_nudge & (top.loss < best[1]), (top.position, top.loss), best)
        return best, (top.position, top.loss, top.gradient, top.evaluations)

    points = jnp.concatenate([starts, nudges])
    nowhere = starts[0], jnp.full((), jnp.inf, starts.dtype)
    return jax.lax.scan(visit, nowhere, (points, jnp.arange(len(points)) >= len(starts)))[1]


def find_modes(target: Target, offsets: Array, tolerance: Array, most: Array) -> Modes:
    """Climb from each of `starts_at`."""
    if (own := target.own_search(offsets)) is not None:
        return own
    climbs = as_one_kernel(lambda: _climbs(target, offsets, tolerance, most))
    (positions, losses, gradients, evaluations), count = climbs, len(offsets)
    order = jnp.argsort(losses[:count])
    above, below = jnp.split(jnp.where(losses[:, None] < jnp.inf, gradients, jnp.nan)[count:], 2)
    hessian = (above - below) / (2 * nudge_for(positions))
    latent = jax.tree.map(jnp.asarray, target.latent)
    return Modes(
        positions[order],
        -losses[order],
        (hessian + hessian.T) / 2,
        -gradients[order[0]],
        jax.jacfwd(target.coordinates)(positions[order[0]], latent),
        jnp.sum(evaluations),
    )


def dispersed(noise: Any) -> Any:
    """From standard normal rows, offsets: none for the first, and a few units in all otherwise."""
    count, size = noise.shape
    scale = min(1.0, 3 / size**0.5)
    return namespace(noise).where(np.arange(count)[:, None] > 0, scale * noise, 0.0)
