"""Fits the transport: expand the likelihood, climb in the coordinates that this gives, and repeat.

The joint mode of effects and their standard deviations is at 0. In the transported coordinates the
Jacobian stands for the integral over the effects, so the mode is near the marginal one.
"""

from collections.abc import Callable
from typing import TYPE_CHECKING, Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jfrail.core.arrays import choose
from jfrail.density.transport import map as transport
from jfrail.density.transport import warp
from jfrail.density.transport.map import Expansion, Transport
from jfrail.sampling.mode import Modes, climb, nudge_for, starts_at

if TYPE_CHECKING:
    from jfrail.density.transport.target import EffectsTarget

_MOST_ROUNDS = 6
# Gains in log density: one that is worth another expansion, and one at which a climb stops.
_WORTH_A_ROUND, _TOLERANCE = 1.0, 0.01
_MOST_STEPS = 60
# A climb's steps are at most 2 long, which is then so many standard deviations.
_STRIDE = 8.0
_WIDEST_PROFILE = 1.5
_ROWS_AN_EFFECT, _MANY_PAIRS = 20, 8


class _Round(NamedTuple):
    points: tuple[Array, list[Array]]
    """The other parameters and the effects, at each probe."""
    transport: Transport
    mode: Array
    logdensity: Array
    gain: Array
    number: Array
    evaluations: Array


def _mean_over(function: Callable[[Any], Any], pairs: Any) -> Any:
    return jax.tree.map(lambda values: values.mean(axis=0), jax.lax.map(function, pairs))


def _expanded(target: "EffectsTarget", latent: Any, points: Any) -> Expansion:
    """By central differences of the gradient, averaged over the points."""
    size, terms = target.dense_size, target.effects.terms
    unit = jnp.concatenate([jnp.ones(size), *(term.unit for term in terms)])
    steps = nudge_for(unit) * unit
    slopes = jax.grad(
        lambda others, values: target.holding(values).logdensity(others, latent), (0, 1)
    )

    def at(step: Array) -> Any:
        shifts = [step[size + t.first :][: len(t.columns), None] for t in terms]
        return _mean_over(
            lambda own: slopes(own[0] + step[:size], list(map(jnp.add, own[1], shifts))), points
        )

    def bend(own: Array) -> Array:
        above, below = jnp.split(own, 2)
        return (below - above) / (2 * steps).reshape(-1, *(1,) * (own.ndim - 1))

    found = jax.lax.map(at, jnp.concatenate([jnp.diag(steps), -jnp.diag(steps)]))
    hessian, bends = jax.tree.map(bend, found)
    centre, gradient = (jax.tree.map(lambda own: own.mean(axis=0), x) for x in (points, found))
    cross, summed = [own[:size] for own in bends], [own[size:] for own in bends]
    expansion = Expansion(
        centre[0], centre[1], gradient[0], gradient[1], hessian[:size], cross, summed
    )
    return jax.tree.map(lambda own: jnp.where(jnp.isfinite(own), own, 0.0), expansion)


def probes(size: int, rows: int) -> np.ndarray:
    """Typical scores, over which the search averages. Each has mean 0 and variance 1 exactly.

    The likelihood of a level with few rows is far from Gaussian, and needs more of them.
    """
    pairs = 1 if rows > _ROWS_AN_EFFECT * size else _MANY_PAIRS
    half = np.random.default_rng(0).normal(size=(pairs, size))
    half /= np.sqrt(np.mean(half**2, axis=0))
    return np.concatenate([half, -half])


def _around(target: "EffectsTarget", position: Array) -> Array:
    return position[None] + jnp.pad(target.probes, [(0, 0), (target.dense_size, 0)])


def _averaged(target: "EffectsTarget", latent: Any, position: Array) -> tuple[Array, Array]:
    both = jax.value_and_grad(lambda own: target.logdensity(own, latent))
    return _mean_over(both, _around(target, position))


def _all_but(places: tuple[int, ...], size: int) -> np.ndarray:
    return ~np.isin(np.arange(size), places)


def _next_round(target: "EffectsTarget", latent: Any, last: _Round) -> _Round:
    size, effects = target.dense_size, target.effects
    at, is_other = _expanded(target, latent, last.points), _all_but(target.of_effects, size)
    pulls = is_other & _all_but(target.moved, size)
    # Far from the mode a Newton step can land anywhere, so the first climb starts without one.
    slopes = jax.tree.map(lambda own: own * (last.number > 0), (at.gradient, at.by_effect))
    at = at._replace(gradient=slopes[0], by_effect=slopes[1])
    fitted = transport.fitted(effects, at, _all_but(target.warped, size), pulls, len(target.warped))
    target = target.through(fitted)
    # Given the effects, their sds have only their priors' curvature.
    white = transport.whitener(at.hessian + np.diag(~is_other * (4 + effects.size / 8)))

    def placed(x: Array) -> Array:
        return _STRIDE * jnp.concatenate([white @ x[:size], x[size:]]) + origin

    def loss(x: Array) -> tuple[Array, Array]:
        value, slope = _averaged(target, latent, placed(x))
        return -value, -_STRIDE * jnp.concatenate([white @ slope[:size], slope[size:]])

    origin = jnp.pad(at.centre, (0, effects.size))
    top = climb(loss, jnp.zeros_like(origin), jnp.asarray(_TOLERANCE), jnp.asarray(_MOST_STEPS))
    mode = placed(top.position)
    found = _Round(
        jax.vmap(lambda own: target.untransported(own)[:2])(_around(target, mode)),
        fitted._replace(offset=mode[size:]),
        mode[:size],
        -top.loss,
        jnp.where(last.number == 0, jnp.inf, jnp.sum((_STRIDE * top.position) ** 2) / 2),
        last.number + 1,
        last.evaluations + top.evaluations + 2 * (size + len(at.summed[0])),
    )
    # The averages are noisy, but a round that is far lower ends the search at the one before it.
    is_sound = found.logdensity > last.logdensity - (5 + effects.size / 10)
    return choose(is_sound, found, last._replace(gain=0 * last.gain))


def _searched(target: "EffectsTarget", latent: Any, offsets: Array) -> tuple[_Round, Array, Array]:
    """The best search's last round, and where every search ended and how high.

    Searches are dear. So a dispersed start is tried only while nothing finite has been found, and
    the priors' start only if it is another.
    """
    given, count = target.given, len(target.probes)
    starts = starts_at(given, offsets.at[-1].set(0))
    nothing = [jnp.zeros((count, len(term.columns), term.count)) for term in target.effects.terms]
    blank, zero = jax.tree.map(jnp.asarray, target.blank_transport()), jnp.zeros((), int)

    def before(start: Array, gain: Any) -> _Round:
        points, lowest = (jnp.tile(start, (count, 1)), nothing), jnp.full((), -jnp.inf, start.dtype)
        return _Round(points, blank, start, lowest, jnp.asarray(gain, start.dtype), zero, zero)

    def search(best: _Round, task: tuple[Array, Array]) -> Any:
        start, is_due = task
        last = jax.lax.while_loop(
            lambda now: (now.gain > _WORTH_A_ROUND) & (now.number < _MOST_ROUNDS),
            lambda now: _next_round(target, latent, now),
            before(start, jnp.where(is_due | jnp.isinf(best.logdensity), jnp.inf, 0.0)),
        )
        spent = best.evaluations + last.evaluations
        best = choose(last.logdensity > best.logdensity, last, best)
        return best._replace(evaluations=spent), (last.mode, last.logdensity)

    is_due = jnp.zeros(len(starts), bool).at[-1].set(jnp.any(starts[-1] != starts[0]))
    found: Any = jax.lax.scan(search, before(starts[0], 0.0), (starts, is_due))
    best, (ends, heights) = found
    order = jnp.argsort(-heights, stable=True)
    return best, ends[order], heights[order]


def modes_of(target: "EffectsTarget", offsets: Array) -> Modes:
    latent = jax.tree.map(jnp.asarray, target.latent)
    size, places, effects = target.dense_size, np.array(target.warped, int), target.effects
    last, ends, heights = _searched(target, latent, offsets)
    target, nudge = target.through(last.transport), nudge_for(last.mode)

    def scale_of(gradients: Array) -> tuple[Array, Array]:
        hessian = (gradients[size : 2 * size] - gradients[:size]) / (2 * nudge)
        curvature = jnp.nan_to_num(jnp.diag(hessian)[places])
        return (hessian + hessian.T) / 2, jnp.maximum(curvature, _WIDEST_PROFILE**-2) ** -0.5

    # One loop for the curvature and then the profiles, so that the density is compiled once.
    nudges = nudge * np.concatenate([np.eye(size), -np.eye(size)])
    along = np.kron(np.eye(size)[places], warp.GRID[:, None])

    def visit(index: Array, found: tuple[Array, Array]) -> tuple[Array, Array]:
        scale = jnp.ones(size).at[places].set(scale_of(found[1])[1])
        step = jnp.concatenate([nudges, along * scale[None]])[index]
        value, slope = _averaged(target, latent, jnp.pad(last.mode + step, (0, effects.size)))
        return found[0].at[index].set(value), found[1].at[index].set(slope[:size])

    count = len(nudges) + len(along)
    values, gradients = jax.lax.fori_loop(
        0, count, visit, (jnp.zeros(count), jnp.zeros((count, size)))
    )
    hessian, scale = scale_of(gradients)
    bent = warp.fitted(last.mode[places], scale, values[2 * size :].reshape(-1, len(warp.GRID)))
    return Modes(
        jnp.pad(ends, [(0, 0), (0, effects.size)]),
        heights,
        hessian,
        gradients[: 2 * size].mean(axis=0),
        jax.jacfwd(target.given.coordinates)(last.mode, latent),
        (last.evaluations + count) * len(target.probes),
        last.transport._replace(warp=bent),
    )
