"""Simulation under normal effects, against their covariance and against quadrature."""

import numpy as np
import pandas as pd
import pytest
from scipy import stats

import jfrail as jf
from jfrail.density.evaluate import to_centred
from jfrail.simulation.simulator import simulator_of
from jfrail.study.population import population_of

FIXED = {"coef": [-0.5], "baseline.rate": 0.4}
SLOPE = FIXED | {"effects.id.sd": [0.8, 0.5], "effects.id.correlation": -0.6}
DESIGN = {"covariates": {"x": [0, 1]}, "baseline": "exponential", "frailties": True}
NODES, WEIGHTS = np.polynomial.hermite_e.hermegauss(80)
WEIGHTS = WEIGHTS / WEIGHTS.sum()
LEVEL = 1e-4


def assert_covariance(draws, expected):
    """About a known mean of 0, to 4.5 standard errors."""
    variances = np.diag(expected)
    errors = np.sqrt((np.outer(variances, variances) + expected**2) / len(draws))
    assert np.all(np.abs(draws.T @ draws / len(draws) - expected) < 4.5 * errors)


def true_rate(table):
    x = table["x"]
    effects = table["true_effect_id"] + table["true_effect_id[x]"] * x
    return 0.4 * table["true_frailty"] * np.exp(-0.5 * x + effects)


@pytest.fixture(scope="module")
def model():
    data = jf.simulate(SLOPE, clusters=4, size=50, formula="x + (x | id)", censoring=3, **DESIGN)
    return jf.Model(data.attrs["formula"], data, baseline="exponential")


def test_each_table_has_new_effects_with_their_covariance(model):
    simulator, rng = simulator_of(model._bound), np.random.default_rng(0)
    centred = to_centred(model._bound, SLOPE)
    drawn = [[*simulator.draw(centred, rng).effects.values()] for _ in range(500)]
    within = np.array([[0.64, -0.24], [-0.24, 0.25]])
    assert_covariance(np.array(drawn)[..., ::50].reshape(500, -1), np.kron(within, np.eye(4)))


def test_given_effects_are_used(model):
    values = np.array([[2.0, -1], [0, 1], [-2, 0], [1, 1]])
    table = model.simulate(SLOPE | {"effects.id.values": values}, censoring=1e9, frailties=True)
    np.testing.assert_array_equal(table.filter(like="true_effect"), values[table["id"] - 1])
    assert stats.kstest(table["time"] * true_rate(table), "expon").pvalue > LEVEL


def test_dropout_is_aimed_over_the_effects(model):
    """One set of effects for four centres would miss by several per cent."""
    centred = to_centred(model._bound, SLOPE)
    dropout = simulator_of(model._bound, censoring_rate=0.3).aimed(centred, 0.3).censoring
    rates = 0.4 * np.exp([0.8 * NODES, -0.5 + np.sqrt(0.64 + 0.25 - 0.48) * NODES])
    share = np.mean(dropout.dropout_rate / (dropout.dropout_rate + rates) @ WEIGHTS)
    assert share == pytest.approx(0.3, abs=0.006)


def test_a_map_gives_its_covariance():
    edges = [(1, 2), (2, 3), (3, 4), (2, 4), (4, 5)]
    effects = {"id": jf.effects.Spatial(edges)}
    design = {"clusters": 4, "size": 50, "formula": "x + (1 | id)", "effects": effects} | DESIGN
    population, rng = population_of(**design), np.random.default_rng(0)
    params = FIXED | {"effects.id.sd": 0.7, "effects.id.spatial_share": 0.8}
    centred = to_centred(population.bound, params)
    population = population.aimed(centred, 0.3)
    draws = [population.table(centred, rng)["true_effect_id"].values[::50] for _ in range(250)]
    weights = np.zeros((5, 5))
    weights[tuple(np.transpose(edges) - 1)] = 1
    weights += weights.T
    icar = np.linalg.pinv(np.diag(weights.sum(axis=0)) - weights)
    expected = 0.49 * (0.2 * np.eye(5) + 0.8 * icar / stats.gmean(np.diag(icar)))
    assert_covariance(np.array(draws), expected[:4, :4])


def test_entry_selects_the_frailty_and_not_the_effects():
    table = jf.simulate(
        FIXED | {"effects.centre.sd": 1.0, "frailty.variance": 0.5},
        clusters=4000,
        size=1,
        cluster_covariates={"centre": range(2000)},
        formula="x + (1 | centre)",
        frailty="gamma",
        entry="Uniform(1, 4)",
        **DESIGN,
    )
    effects = table["true_effect_centre"]
    assert stats.kstest(effects[:2000], "norm").pvalue > LEVEL
    rate = 0.4 * np.exp(-0.5 * table["x"] + effects)
    scaled = table["true_frailty"] * (2 + rate * table["entry"])
    assert stats.kstest(scaled, "gamma", (2,)).pvalue > LEVEL
    waits = (table["time"] - table["entry"]) * rate * table["true_frailty"]
    assert stats.kstest(waits, "expon").pvalue > LEVEL


def test_recurrent_events_follow_the_effects():
    design = {"clusters": 4, "size": 50, "formula": "x + (x | id)", "censoring": 20} | DESIGN
    table = jf.simulate(SLOPE, outcome="recurrent", **design)
    model = jf.Model(table.attrs["formula"], table, baseline="exponential")
    for rows in (table, model.simulate(SLOPE, 1, subject="subject", frailties=True)):
        expected = true_rate(rows) * (rows["stop"] - rows["start"])
        cells = pd.DataFrame({"seen": rows["status"], "due": expected})
        cells = cells.groupby([rows["id"], rows["x"]]).sum()
        misfit = np.sum((cells["seen"] - cells["due"]) ** 2 / cells["due"])
        assert stats.chi2.sf(misfit, len(cells)) > LEVEL


@pytest.mark.parametrize(
    ("params", "options", "message"),
    [
        ({}, {"formula": "x + (1 | id)"}, "effects={'id': 'normal'} here and to the fit"),
        ({}, {"formula": "x + (x | time)"}, "not among the covariates"),
        ({}, {"frailty": "gamma"}, "cannot be told apart"),
        ({}, {"link": "additive"}, "Box-Cox"),
        ({}, {"effects": {"id": jf.effects.Spatial([(1, 2), (2, 3)])}}, "the map lacks: 4"),
        ({"effects.id.values": np.zeros((4, 2))}, {}, "Leave it out"),
    ],
)
def test_mistakes(params, options, message):
    with pytest.raises(jf.JfrailError, match=message):
        jf.simulate(SLOPE | params, **{"clusters": 4, "formula": "x + (x | id)"} | DESIGN | options)
