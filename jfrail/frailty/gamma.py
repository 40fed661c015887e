"""Gamma frailty."""

import jax.numpy as jnp
from jax import Array
from jax.scipy.special import polygamma

from jfrail.frailty.base import Frailty
from jfrail.frailty.special import (
    LOG_ROOT_TWO_PI,
    exp_remainder,
    forward_mode,
    log1p_over,
    log_rising,
    stirling_error,
)
from jfrail.frailty.variates import log_gamma_variate
from jfrail.parts import POSITIVE, Parameter, Params, Prior

VARIANCE = Parameter(POSITIVE, Prior("Exponential", (1.0,)), start=0.5)


class Gamma(Frailty):
    """W ~ Gamma(shape 1/variance, rate 1/variance), which has mean 1."""

    name = "gamma"
    parameters = {"variance": VARIANCE}
    has_density = True

    def log_moment(self, params: Params, d: Array, s: Array, max_events: int) -> Array:
        def closed_form(variance: Array, d: Array, s: Array) -> Array:
            rising = log_rising(variance, d, max_events)
            return rising - (1 + d * variance) * log1p_over(variance, s)

        return forward_mode(closed_form, params["variance"], d, s)

    def sample(self, key: Array, params: Params, shape: tuple[int, ...]) -> Array:
        return self.sample_given(key, params, jnp.zeros(shape, int), jnp.zeros(shape), 0)

    def sample_given(
        self, key: Array, params: Params, d: Array, s: Array, max_events: int
    ) -> Array:
        precision = 1 / params["variance"]
        return jnp.exp(log_gamma_variate(key, precision + d) - jnp.log(precision + s))

    def log_density(self, params: Params, log_w: Array) -> Array:
        variance = params["variance"]
        constant = jnp.log(variance) / 2 + LOG_ROOT_TWO_PI + stirling_error(variance)
        return -exp_remainder(log_w) / variance - constant

    def log_w_scale(self, params: Params) -> tuple[Array, Array]:
        return jnp.zeros(()), jnp.sqrt(params["variance"])

    def variance(self, params: Params) -> Array:
        return jnp.asarray(params["variance"])

    def log_variance(self, params: Params) -> Array:
        return polygamma(1, 1 / params["variance"])

    def kendall_tau(self, params: Params) -> Array:
        return jnp.asarray(params["variance"] / (params["variance"] + 2))
