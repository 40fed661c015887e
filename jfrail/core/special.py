"""Elementary functions whose values and gradients stay accurate at their limits."""

import math
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jfrail.core.devices import on_cpu

_SERIES_BELOW = 1e-2
_LEAST_EXPONENT = -700.0
_ONE, _ROOT_HALF, _SHIFT = np.array([1, 0.5**0.5, 2.0**52]).view(np.int64).tolist()


@jax.custom_jvp
def quick_log1p(x: Array) -> Array:
    """log(1 + x) for x >= 0, to a few units in the last place, in a form that vectorises.

    On a CPU, XLA's own calls the C library for each double, and so slows any loop that it is in.
    """
    if x.dtype != np.float64 or not on_cpu():
        return jnp.log1p(x)
    # 1 + x = 2^power (1 + rest), with 1 + rest between the roots of 1/2 and 2.
    bits = (1 + x).view(np.int64) + (_ONE - _ROOT_HALF)
    exponent = jax.lax.shift_right_logical(bits, np.int64(52))
    power = (exponent | _SHIFT).view(np.float64) - (2.0**52 + 1023)
    rest = jnp.where(power == 0, x, ((bits & (2**52 - 1)) + _ROOT_HALF).view(np.float64) - 1)
    ratio = rest / (2 + rest)
    series = _polynomial([2 / (2 * k + 1) for k in range(10)], ratio * ratio)
    return jnp.where(x < jnp.inf, power * math.log(2) + ratio * series, x)


quick_log1p.defjvps(lambda change, _, x: change / (1 + x))


@jax.custom_jvp
def quick_exp(x: Array) -> Array:
    """exp(x) for x <= 0, to a relative 1e-11, in little over half the time of XLA's on a CPU."""
    if x.dtype != np.float64 or not on_cpu():
        return jnp.exp(x)
    power = jnp.round(jnp.maximum(x, _LEAST_EXPONENT) / math.log(2))
    rest = x - power * math.log(2)
    # By pairs of terms, which a processor can work on side by side.
    terms: list[Any] = [1 / math.factorial(k) for k in range(10)]
    while len(terms) > 1:
        terms = [a + b * rest for a, b in zip(terms[::2], terms[1::2], strict=False)] + terms[
            len(terms) // 2 * 2 :
        ]
        rest = rest * rest
    scale = jax.lax.shift_left((power + (2.0**52 + 1023)).view(np.int64), np.int64(52))
    return jnp.where(x < _LEAST_EXPONENT, 0.0, terms[0] * scale.view(np.float64))


quick_exp.defjvps(lambda change, value, _: change * value)


def ceiling(like: Array) -> float:
    """A log W at which hazards and their derivatives are still far from overflow."""
    return float(np.log(jnp.finfo(like.dtype).max)) / 4


def expm1_ratio(x: Array) -> Array:
    """(exp(x) - 1) / x, which is 1 at 0."""
    small = jnp.abs(x) < _SERIES_BELOW
    near, far = jnp.where(small, x, 0.0), jnp.where(small, 1.0, x)
    series = _polynomial([1 / math.factorial(k + 1) for k in range(7)], near)
    return jnp.where(small, series, jnp.expm1(far) / far)


def log1p_ratio(x: Array) -> Array:
    """log(1 + x) / x, which is 1 at 0."""
    small = jnp.abs(x) < _SERIES_BELOW
    near, far = jnp.where(small, x, 0.0), jnp.where(small, 1.0, x)
    series = _polynomial([1 / (k + 1) for k in range(8)], -near)
    return jnp.where(small, series, jnp.log1p(far) / far)


def log1mexp(x: Array) -> Array:
    """log(1 - exp(-x)) for positive x."""
    small = x < math.log(2)
    near, far = jnp.where(small, x, 1.0), jnp.where(small, 1.0, x)
    return jnp.where(small, jnp.log(-jnp.expm1(-near)), jnp.log1p(-jnp.exp(-far)))


def unit_gauss(count: int) -> tuple[np.ndarray, np.ndarray]:
    """Gauss-Legendre points and weights on (0, 1)."""
    points, weights = np.polynomial.legendre.leggauss(count)
    return (points + 1) / 2, weights / 2


def _polynomial(coefficients: list[float], x: Array) -> Array:
    total = jnp.zeros_like(x)
    for coefficient in reversed(coefficients):
        total = total * x + coefficient
    return total


def clipped_log(x: Array) -> Array:
    """log max(0, x), with a zero gradient where that is minus infinity."""
    clipped = x <= 0
    return jnp.where(clipped, -jnp.inf, jnp.log(jnp.where(clipped, 1.0, x)))
