"""The power variance families where clusters are so large that their coefficients are tabulated."""

import jax
import mpmath
import numpy as np
import pandas as pd
import pytest
from frailty.cases import EXTREME, ORDINARY
from frailty.programs import evaluate, floats, quick_jit

import jfrail as jf
from jfrail.frailty import FAMILIES
from jfrail.frailty.numerics.coefficient_table import CoefficientTable
from jfrail.frailty.numerics.coefficients import log_coefficients

D = np.array([1306, 377, 377, 48, 33, 17, 16, 2, 1, 0, 0, 32])
TIERS = [(3, 1306), (len(D) - 3, 64)]
_rows = quick_jit(CoefficientTable.log_coefficients)


@pytest.mark.parametrize("name", ["positive_stable", "compound_negative_binomial"])
def test_values_and_gradients_match_the_recurrence(name, float64):
    [batch] = FAMILIES[name]().batches(TIERS, D)
    family, rng = FAMILIES[name]().replace(**batch.prepared), np.random.default_rng(0)
    weights = rng.normal(size=len(D))

    def weighted(params, s, d, family):
        values = family.log_moment(params, d, s, batch.max_events)
        return values @ weights, values

    program = quick_jit(jax.grad(weighted, (0, 1), has_aux=True))
    for params in ORDINARY[name][:3] + EXTREME[name][-3:]:
        s = (D + 1) * np.exp(rng.uniform(-7, 5, len(D))) * (np.arange(len(D)) != 10)
        (by_params, by_s), value = jax.device_get(program(floats(params), s, D, family))
        expected, expected_by_params, expected_by_s = evaluate(name, params, D, s, weights)
        np.testing.assert_allclose(value, expected, rtol=1e-9, atol=1e-8, err_msg=str(params))
        np.testing.assert_allclose(by_s * s, expected_by_s * s, rtol=1e-7, atol=1e-7)
        assert np.isfinite(list(by_params.values())).all()
        if params in ORDINARY[name]:
            assert floats(by_params) == pytest.approx(floats(expected_by_params), 1e-6, 1e-6)
    assert np.isnan(program(floats(params), s, D + 1, family)[1][D > 0]).all()


def test_rows_match_the_recurrence_at_any_power(float64):
    table = CoefficientTable(D, 1306)
    recurrence = jax.jit(log_coefficients, static_argnums=2)
    k, cluster = np.asarray(table.k), np.broadcast_to(table.cluster[:, None], table.k.shape)
    used = k <= D[cluster]
    for gap in [1e-16, 1.0, 1e9, *np.exp(np.random.default_rng(1).uniform(-10, 9, 20))]:
        expected = np.asarray(recurrence(gap, D, 1306))[cluster[used], k[used] - 1]
        np.testing.assert_allclose(np.asarray(_rows(table, gap))[used], expected, 1e-13, 1e-8)


@pytest.mark.parametrize("power", [0.97, 0.4, -2.5])
def test_a_row_matches_its_alternating_sum_in_high_precision(power, float64):
    """C(n, k) = Σ_j (-1)^(k - j) (j power)(j power - 1)...(j power - n + 1) / (j! (k - j)!),
    times (-1)^(n - k) / power^k."""
    n = 48
    table = CoefficientTable(D, 1306)
    row = np.asarray(_rows(table, 1 - power))[table.cluster == 3].ravel()
    with mpmath.workdps(200):
        a = mpmath.mpf(power)
        falling = [mpmath.fprod(j * a - i for i in range(n)) for j in range(n)]
        for k in (1, 2, 17, 30, 47):
            total = sum((-1) ** (n - j) * mpmath.binomial(k, j) * falling[j] for j in range(k + 1))
            expected = mpmath.log(total / a**k / mpmath.factorial(k))
            assert row[k - 1] == pytest.approx(float(expected), abs=1e-8)


def test_a_table_too_large_to_hold_is_not_made():
    d = np.arange(9000, 10_000)
    assert not any(batch.prepared for batch in FAMILIES["pvf"]().batches([(1000, 10_240)], d))


def test_a_subclass_may_ask_for_moments_of_other_events(float64):
    class SizeBiased(FAMILIES["pvf"]):
        def log_moment(self, params, d, s, max_events):
            return super().log_moment(params, d + 1, s, max_events + 1)

    family, d, s = SizeBiased(), np.array([40, 3]), np.array([30.0, 2.0])
    params = floats(ORDINARY["pvf"][0])
    [batch] = family.batches([(2, 40)], d)
    found = quick_jit(lambda own: own.log_moment(params, d, s, 40))(
        family.replace(**batch.prepared)
    )
    expected = evaluate("pvf", params, d + 1, s)[0]
    np.testing.assert_allclose(found, expected, rtol=1e-10)


def test_a_likelihood_with_a_table_beside_many_small_clusters(float64):
    rng = np.random.default_rng(2)
    cluster = np.repeat(np.arange(303), [90, 50, 50] + [2] * 300)
    data = pd.DataFrame({"time": rng.exponential(size=len(cluster)), "id": cluster})
    data["status"] = (rng.random(len(cluster)) < 0.9).astype(int)
    model = jf.Model("Surv(time, status) ~ cluster(id)", data, frailty="pvf")
    [integrator] = model._bound.likelihood.integrators
    assert [bool(batch.prepared) for batch in integrator.batches] == [True, False]

    def both(target):
        params = target.params_and_prior(target.start() + 0.3, {})[0]
        [own] = target.likelihood.integrators
        exposure = own.exposure(params)
        return own.frailty_terms(params), own.log_moment(params, own.events, exposure)

    np.testing.assert_allclose(*quick_jit(both)(model._bound.target), atol=1e-8)
