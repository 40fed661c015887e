"""The integral under unlike powers of W, against dense panels and SciPy's densities."""

import functools

import jax
import numpy as np
import pytest
from frailty.programs import floats, quick_jit
from outcomes import dense

from jfrail.core.special import quick_exp
from jfrail.density.integrators.trapezoid import EXACT, ROUGH, log_loaded_moment
from jfrail.frailty import FAMILIES

pytestmark = pytest.mark.usefixtures("float64")

CASES = {
    "gamma": [{"variance": v} for v in (0.05, 1.3, 200.0)],
    "inverse_gaussian": [{"variance": v} for v in (1e-3, 300.0)],
    "lognormal": [{"sigma": v} for v in (0.2, 8.0)],
    "log_t": [{"sigma": 0.02, "df": 3.0}, {"sigma": 0.1, "df": 1.0}],
    "log_skew_t": [{"sigma": 0.3, "df": 5.0, "skew": 10.0}],
}


@functools.cache
def compiled(name, rule=EXACT):
    def first(params, s, loading, d):
        return log_loaded_moment(FAMILIES[name](), params, list(d), list(s), [loading], rule)[0]

    return quick_jit(jax.value_and_grad(first, (0, 1, 2)) if name == "gamma" else first)


def ours(name, params, d, s, loading, rule=EXACT):
    """Of one cluster alone, since beside others it would gain from their shorter steps."""
    d, s = (np.array(values, float)[:, None] for values in (d, s))
    return compiled(name, rule)(floats(params), s, np.float64(loading), d)


@pytest.mark.parametrize("name", CASES)
def test_a_cluster_is_good_to_a_millionth(name):
    rng = np.random.default_rng(0)
    for params in CASES[name]:
        for loading in (-3, -0.7, -0.03, 0, 0.1, 0.9, 4):
            for events in (0, 1, 4, 40):
                d, s = [events, rng.choice([0, 1, 3])], np.exp(rng.uniform([-8, -10], [4, 3]))
                found = ours(name, params, d, s, loading)
                expected = dense.log_loaded_moment(name, params, d, s, [1, loading])
                assert (found[0] if name == "gamma" else found) == pytest.approx(expected, abs=1e-6)


def test_thousands_of_events_and_none():
    params, d, s = {"variance": 2.0}, [3000, 200], [900.0, 700.0]
    expected = dense.log_expectation(
        "gamma",
        params,
        lambda u: (3000 - 200) * u - 900 * np.exp(u) - 700 * np.exp(-u),
        np.linspace(0.8, 1.6, 200),
    )
    assert ours("gamma", params, d, s, -1)[0] == pytest.approx(expected, abs=1e-6)
    value, slopes = ours("gamma", params, [0, 0], [0, 0], -1)
    assert value == 0 and not any(map(np.any, jax.tree.leaves(slopes)))
    assert np.isnan(ours("gamma", params, d, [np.nan, 1], -1)[0])


@pytest.mark.parametrize(("rule", "tolerance"), [(EXACT, 1e-5), (ROUGH, 0.05)])
def test_the_slopes_are_those_of_the_integral(rule, tolerance):
    def expected(x):
        return dense.log_loaded_moment("gamma", {"variance": x[0]}, [2, 1], x[1:3], [1, x[3]])

    for at in np.array([[1.3, 0.7, 0.2, 0.9], [0.4, 3.0, 0.05, -1.2]]):
        value, slopes = ours("gamma", {"variance": at[0]}, [2, 1], at[1:3], at[3], rule)
        steps = 1e-4 * np.diag(at)
        by_log = [(expected(at + step) - expected(at - step)) / 2e-4 for step in steps]
        found = np.concatenate(list(map(np.ravel, jax.tree.leaves(slopes)))) * at
        np.testing.assert_allclose([value, *found], [expected(at), *by_log], atol=tolerance)


def test_the_quick_exponential():
    x = -np.geomspace(1e-20, 699, 4000)
    np.testing.assert_allclose(quick_jit(quick_exp)(x), np.exp(x), rtol=1e-11)
    ends = quick_jit(quick_exp)(np.array([0, -800, -np.inf, np.nan]))
    np.testing.assert_array_equal(ends, [1, 0, 0, np.nan])
