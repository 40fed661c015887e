"""The maximum of the approximation."""

import warnings
from collections.abc import Iterator
from typing import Any, NamedTuple

import numpy as np
from jax import Array
from scipy.optimize import minimize

from jfrail.core.compiling import program
from jfrail.density.bound import Bound
from jfrail.density.target import ModelTarget
from jfrail.posterior.laplace.marginal import Marginal
from jfrail.sampling.mode import Modes, starts_at

_NUDGE = 1e-3
_LEAST_SLOPE = 2e-5
_MOST_STEPS = 400
# On the sampler's scale: how far an sd is below its start, and a correlation of 0.9.
_VANISHED, _SMALL, _STRONG = 4.0, 2.0, 1.5


class Top(NamedTuple):
    modes: Modes
    effects: dict[str, np.ndarray]
    log_likelihood: float


@program
def _starts(density: ModelTarget, offsets: Array) -> Array:
    return starts_at(density, offsets)


def _escapes(bound: Bound, top: np.ndarray, start: np.ndarray) -> Iterator[np.ndarray]:
    """Further starts. A correlation of the wrong sign drives an sd to 0, and then cannot change."""
    for term in bound.effects.terms:
        if "correlation" not in term.parameters:
            continue
        sd, correlation = (
            bound.parameter_map.span(term.name_of(name), "whole") for name in ("sd", "correlation")
        )
        for sign in (-1, 1) if np.any(top[sd] < start[sd] - _VANISHED) else ():
            moved = top.copy()
            moved[sd], moved[correlation] = np.maximum(top[sd], start[sd] - _SMALL), sign * _STRONG
            yield moved


def marginal_maximum(bound: Bound, density: ModelTarget, offsets: np.ndarray) -> Top:
    marginal = Marginal(bound, with_prior=bool(density.switches[0]))
    # With about this curvature assumed at first, no early step throws an sd to 0.
    events = sum(own.outcome.total_events.sum() for own in bound.design.outcomes.values())
    inverse = np.eye(density.size) / max(1, events) ** 0.5
    options = {"gtol": _LEAST_SLOPE, "maxiter": _MOST_STEPS, "hess_inv0": inverse}

    def loss(position: np.ndarray) -> tuple[float, np.ndarray]:
        value, gradient = marginal(position)
        return -value, -gradient

    def climbed(start: np.ndarray) -> Any:
        with warnings.catch_warnings(action="ignore", category=RuntimeWarning):
            return minimize(loss, start, jac=True, method="BFGS", options=options)

    starts = _starts(density, offsets[[0, -1]])
    climbs = list(map(climbed, starts))
    first = min(climbs, key=lambda climb: climb.fun).x
    climbs += map(climbed, _escapes(bound, first, starts[0]))
    best = min(climbs, key=lambda climb: climb.fun)
    nudges = _NUDGE * np.eye(density.size)
    hessian = np.array([loss(best.x + x)[1] - loss(best.x - x)[1] for x in nudges]) / (2 * _NUDGE)
    count = sum(climb.nfev for climb in climbs)
    modes = Modes(best.x[None], [-best.fun], (hessian + hessian.T) / 2, -best.jac, None, count)
    marginal.with_prior = False
    log_likelihood = marginal(best.x)[0]
    return Top(modes, marginal.modes, log_likelihood)
