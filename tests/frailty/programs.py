"""One compiled program for each family and purpose, which the frailty tests share."""

import functools

import jax
import numpy as np

from jfrail.frailty import FAMILIES

SLOTS = 24

# For programs that take far longer to compile than to run.
quick_jit = functools.partial(jax.jit, compiler_options={"xla_backend_optimization_level": 0})


def floats(params):
    return {name: np.float64(value) for name, value in params.items()}


@functools.cache
def _value_and_gradient(name):
    max_events = 1306

    def weighted(params, s, d, weights):
        values = FAMILIES[name]().log_moment(params, d, s, max_events)
        return values @ weights, values

    return quick_jit(jax.grad(weighted, (0, 1), has_aux=True))


def evaluate(name, params, d, s, weights=1.0):
    """m(d, s), and the gradients of its weighted sum in the parameters and in s."""
    d, s, weights = np.broadcast_arrays(*np.atleast_1d(d, s, weights))
    padded = (np.pad(x, (0, SLOTS - len(x))) for x in (s * 1.0, d.astype(int), weights * 1.0))
    with jax.enable_x64(True):
        (by_params, by_s), values = _value_and_gradient(name)(floats(params), *padded)
    return np.asarray(values)[: len(d)], jax.device_get(by_params), np.asarray(by_s)[: len(d)]


def log_moment(name, params, d, s):
    return evaluate(name, params, d, s)[0]
