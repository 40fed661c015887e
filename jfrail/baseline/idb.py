"""Hjorth's hazard, which can increase, decrease or be bathtub-shaped."""

import jax.numpy as jnp
from jax import Array

from jfrail.baseline.base import Baseline
from jfrail.baseline.special import log1p_ratio
from jfrail.parts import POSITIVE, Parameter, Params, Prior


class IDB(Baseline):
    """h0(t) = slope t + level / (1 + decay t)."""

    name = "idb"
    parameters = {
        "decay": Parameter(
            POSITIVE,
            Prior("LogNormal", (0.0, 1.5)),
            unit=lambda params, scales: 1 / scales.time,
            quantity="decay * typical time",
        ),
        "level": Parameter(
            POSITIVE,
            Prior("LogNormal", (0.0, 2.0)),
            unit=lambda params, scales: scales.rate * (1 + params["decay"] * scales.time),
            quantity="falling term at the typical time / crude event rate",
            multiplier=True,
        ),
        "slope": Parameter(
            POSITIVE,
            Prior("LogNormal", (0.0, 2.0)),
            unit=lambda params, scales: scales.rate / scales.time,
            quantity="rising term at the typical time / crude event rate",
            multiplier=True,
        ),
    }

    def log_hazard(self, params: Params, t: Array) -> Array:
        return jnp.log(params["slope"] * t + params["level"] / (1 + params["decay"] * t))

    def cumulative_hazard(self, params: Params, t: Array) -> Array:
        return t * (params["slope"] * t / 2 + params["level"] * log1p_ratio(params["decay"] * t))
