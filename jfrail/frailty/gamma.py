"""Gamma frailty."""

import jax
import jax.numpy as jnp
from jax import Array
from jax.scipy.special import gammaln

from jfrail.frailty.base import Frailty
from jfrail.frailty.special import log1p_over, log_rising
from jfrail.parts import POSITIVE, Parameter, Params, Prior


class Gamma(Frailty):
    """W ~ Gamma(shape 1/variance, rate 1/variance), which has mean 1."""

    name = "gamma"
    parameters = {"variance": Parameter(POSITIVE, Prior("Exponential", (1.0,)), start=0.5)}
    has_density = True

    def log_moment(self, params: Params, d: Array, s: Array, max_events: int) -> Array:
        variance = params["variance"]
        return log_rising(variance, d, max_events) - (1 + d * variance) * log1p_over(variance, s)

    def sample(self, key: Array, params: Params, shape: tuple[int, ...]) -> Array:
        return params["variance"] * jax.random.gamma(key, 1 / params["variance"], shape)

    def log_density(self, params: Params, log_w: Array) -> Array:
        shape = 1 / params["variance"]
        return shape * (jnp.log(shape) + log_w - jnp.exp(log_w)) - gammaln(shape)
