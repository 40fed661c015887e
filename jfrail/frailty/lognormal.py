"""Log-normal frailty."""

import math

import jax
import jax.numpy as jnp
from jax import Array

from jfrail.frailty.quadrature import SIGMA, LogScaleFrailty, Outline
from jfrail.frailty.special import LOG_ROOT_TWO_PI, limits
from jfrail.parts import Params


class LogNormal(LogScaleFrailty):
    """log W ~ Normal(0, sigma²): W has median 1, and mean exp(sigma²/2)."""

    name = "lognormal"
    parameters = {"sigma": SIGMA}
    nodes = 28

    def sample(self, key: Array, params: Params, shape: tuple[int, ...]) -> Array:
        return jnp.exp(params["sigma"] * jax.random.normal(key, shape))

    def log_variance(self, params: Params) -> Array:
        return jnp.square(params["sigma"])

    def _log_standard_density(self, params: Params, z: Array) -> Array:
        return -(z**2) / 2 - LOG_ROOT_TWO_PI

    def _outline(self, params: Params) -> Outline:
        return Outline(0.0, params["sigma"], params["sigma"])

    def _log_moment_near_zero(self, params: Params, d: Array, s: Array) -> Array:
        variance = params["sigma"] ** 2
        log_mean = jnp.minimum((d + 0.5) * variance, 0.5 * math.log(limits().max))
        return variance * d * d / 2 - jnp.where(s == 0, s, 0.0) * jnp.exp(log_mean)
