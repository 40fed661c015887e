"""The density of a new cluster's frailty, averaged over the posterior."""

from collections.abc import Iterator
from typing import NamedTuple

import jax
import numpy as np
from jax import Array

from jfrail.core.compiling import program
from jfrail.core.errors import ModelError
from jfrail.core.parts import Params, draw_count, part_params
from jfrail.frailty import Frailty
from jfrail.posterior.draws import Posterior

_DENSITY_DRAWS = 400
_SAMPLES_A_DRAW = 500
_WIDEST = 6.0
_POINTS = np.linspace(0.0, _WIDEST, 601)
_BINS = np.linspace(0.0, _WIDEST, 121)


class FrailtyDensity(NamedTuple):
    name: str
    w: np.ndarray
    """The middles of even bins from 0."""
    density: np.ndarray
    atom: float


@program
def _log_densities(frailty: Frailty, draws: Params, log_w: Array) -> Array:
    return jax.lax.map(lambda p: frailty.log_density(part_params(p, "frailty"), log_w), draws)


@program
def _samples(frailty: Frailty, draws: Params, seeds: Array) -> Array:
    def at_draw(draw: tuple[Params, Array]) -> Array:
        own, key = part_params(draw[0], "frailty"), jax.random.key(draw[1])
        return frailty.sample_path(key, own, (_SAMPLES_A_DRAW,))

    return jax.lax.map(at_draw, (draws, seeds))


@program
def _atoms(frailty: Frailty, draws: Params) -> Array:
    return jax.lax.map(lambda p: frailty.zero_probability(part_params(p, "frailty")), draws)


def densities(name: str, posterior: Posterior) -> Iterator[FrailtyDensity]:
    """One curve, or one for each period of a dynamic frailty."""
    frailty, pooled = posterior.model.frailty, posterior.pooled
    kept = np.arange(_DENSITY_DRAWS) * draw_count(pooled) // _DENSITY_DRAWS
    draws = {key: value[kept] for key, value in pooled.items()}
    if frailty.has_density:
        w = (_POINTS[1:] + _POINTS[:-1]) / 2
        mean = np.exp(_log_densities(frailty, draws, np.log(w))).mean(0)
        yield FrailtyDensity(name, w, mean / w, 0.0)
        return
    try:
        paths = _samples(frailty, draws, np.arange(_DENSITY_DRAWS))
    except NotImplementedError:
        raise ModelError(f"To be drawn, {name} frailty needs `log_density` or `sample`.") from None
    atom, ends = float(_atoms(frailty, pooled).mean()), [0, *frailty.knots]
    w = (_BINS[1:] + _BINS[:-1]) / 2
    for period, values in enumerate(paths.reshape(-1, len(ends)).T):
        # Without an atom, a 0 is only a small value that underflowed.
        counts = np.histogram(values[values > 0] if atom else values, _BINS)[0]
        label = f"{name}, from time {ends[period]:g}" if len(ends) > 1 else name
        yield FrailtyDensity(label, w, counts / len(values) / _BINS[1], atom)
