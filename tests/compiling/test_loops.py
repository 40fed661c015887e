"""A loop gives the same answer whether or not it is compiled as one kernel."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

from jfrail.core.compiling import Program, as_one_kernel, loops

pytestmark = pytest.mark.optimised
STEPS = {
    "plain": lambda x, other: jnp.cos(x) + x.sum() / 100,
    "an argument that is optimised away": lambda x, other: jnp.where(True, x / 2, other),
    "scatter": lambda x, other: x.at[other.astype(int)].add(1.0),
    "matrices": lambda x, other: jnp.tanh(x.reshape(20, 20) @ x.reshape(20, 20)).ravel(),
    "sort": lambda x, other: jnp.sort(-x),
    "factorisation": lambda x, other: x / jnp.linalg.cholesky(jnp.eye(2) + x[0] ** 2)[1, 1],
}


def looped(x, other, *, name):
    return as_one_kernel(lambda: jax.lax.fori_loop(0, 5, lambda _, x: STEPS[name](x, other), x))


@pytest.mark.parametrize("name", STEPS)
def test_a_marked_loop_agrees_with_its_steps(name, float64):
    x, other = np.random.default_rng(0).uniform(0, [[0.1], [9]], (2, 400))
    expected = jnp.asarray(x)
    for _ in range(5):
        expected = STEPS[name](expected, jnp.asarray(other))
    np.testing.assert_allclose(Program(looped, name=name)(x, other), expected, 1e-10)

    module = jax.jit(looped, static_argnames="name").lower(x, other, name=name).compiler_ir()
    assert "small_call" not in str(module), "the user's own programs are left alone"
    assert loops.mark(module) == (loops._IS_WANTED and name not in ("sort", "factorisation"))


def with_a_constant(x):
    zeros = jnp.cos(np.zeros(len(x))) - 1
    return as_one_kernel(lambda: jax.lax.fori_loop(0, 3, lambda _, x: jnp.sin(x) + zeros, x))


def within_a_loop(x):
    return jax.lax.fori_loop(0, 3, lambda _, x: as_one_kernel(lambda: jnp.sin(x)), x)


@pytest.mark.parametrize("function", [with_a_constant, within_a_loop])
def test_calls_on_which_xla_could_abort_are_left_alone(function):
    x = np.linspace(0, 1, 50)
    assert not loops.mark(jax.jit(function).lower(x).compiler_ir())
    np.testing.assert_allclose(Program(function)(x), np.sin(np.sin(np.sin(x))), 1e-12)
