"""Designs with a formula, correlated covariates and random sizes, and the true frailties."""

import numpy as np
import numpyro.distributions as dist
import pandas as pd
import pytest
from scipy import stats

import jfrail as jf
from jfrail.core.compiling import compilations
from jfrail.data.design import build_design
from jfrail.density.evaluate import to_centred
from jfrail.density.parameters.priors import as_distribution
from jfrail.simulation.distributions import read_covariate
from jfrail.simulation.quantiles import as_levels, quantile_function
from jfrail.study.population import population_of

NORMAL = "Normal(0, 1)"
COVARIATES = {"x": NORMAL, "arm": ["b", "a"], "g": {1: 0.3, 2: 0.3, 3: 0.4}}
PARTS = {"frailty": "none", "baseline": "exponential"}


def recruited(**design):
    return population_of(**{"clusters": 50} | design | PARTS).pilot().bound.design


@pytest.mark.parametrize(
    "formula",
    [
        "x * arm + factor(g) * x",
        "~ arm * factor(g) * I(x^2) + offset(x / 2)",
        "arm:factor(g)",
        "x + arm:x + strata(arm)",
        "g + x + strata(arm, g > 1)",
        "relevel(factor(g), '2') + cut(x, c(-Inf, 0, Inf)) + I(arm == 'a')",
        "ns(x, knots=0, Boundary.knots=c(-2, 2)) * arm",
        "poly(x, 2, raw=TRUE) + interaction(arm, g)",
    ],
)
def test_a_design_is_coded_as_its_table_would_be(formula):
    population = population_of(clusters=50, covariates=COVARIATES, formula=formula, **PARTS)
    columns, simulator = population._recruit(np.random.default_rng(0), True)
    drawn = simulator.bound.design
    read = build_design(drawn.formula, pd.DataFrame(columns).assign(time=1.0, status=1))
    assert read.coef_names == drawn.coef_names
    for name, values in vars(read.covariates).items():
        if values is not None:
            np.testing.assert_allclose(getattr(drawn.covariates, name), values, atol=1e-12)


def test_times_follow_the_formula_and_the_true_frailties():
    table = jf.simulate(
        {"coef": [0.5, -1, 0.7], "baseline.rate": 0.2, "frailty.variance": 0.8},
        clusters=2000,
        size="Poisson(2)",
        covariates=COVARIATES,
        formula="x * arm + offset(log(g))",
        baseline="exponential",
        frailties=True,
    )
    x, b = table["x"], table["arm"] == "b"
    hazard = 0.2 * table["true_frailty"] * table["g"] * np.exp(0.5 * x - b + 0.7 * x * b)
    assert stats.kstest(hazard * table["time"], "expon").pvalue > 1e-3
    by_cluster = table.groupby("id")["true_frailty"]
    assert (by_cluster.nunique() == 1).all()
    assert stats.kstest(by_cluster.first(), stats.gamma(1.25, scale=0.8).cdf).pvalue > 1e-3
    seen = np.bincount(by_cluster.size().clip(upper=6))[1:]
    chances = np.append(stats.poisson.pmf(range(1, 6), 2), stats.poisson.sf(5, 2))
    assert stats.chisquare(seen, 2000 * chances / chances.sum()).pvalue > 1e-3


def test_true_frailties_of_recurrent_events_on_data_and_by_period():
    rows = pd.DataFrame({"id": np.arange(60)[::-1], "start": 0.0, "stop": 2.0, "status": 1})
    model = jf.Model(
        "Surv(start, stop, status) ~ cluster(id)",
        rows,
        frailty="dynamic(knots=[1])",
        baseline="exponential",
    )
    params = {"baseline.rate": 100, "frailty.variance": 0.5}
    table = model.simulate(params, recurrent=True, frailties=True)
    pd.testing.assert_frame_equal(table.iloc[:, :4], model.simulate(params, recurrent=True))
    for name, inside in (("true_frailty_1", table.stop <= 1), ("true_frailty_2", table.stop > 1)):
        seen = (table["status"] * inside).groupby(table["id"]).sum()
        means = 100 * table.groupby("id")[name].first()
        assert stats.chi2.sf(((seen - means) ** 2 / means).sum(), 60) > 1e-3


def test_the_copula_keeps_margins_and_clusters_and_has_its_correlations():
    table = recruited(
        size=1,
        covariates={"x": NORMAL, "y": "Gamma(2, 3)", "z": "Bernoulli(0.5)"},
        cluster_covariates={"c": "Uniform(0, 1)"},
        correlation={"x:y": 0.6, "c:x": -0.4, "z:x": 0.3},
    ).table
    error = 4 / len(table) ** 0.5
    y = stats.norm.ppf(stats.gamma.cdf(table["y"], 2, scale=1 / 3))
    scores = np.array([table["x"], y, stats.norm.ppf(table["c"])])
    expected = [[1, 0.6, -0.4], [0.6, 1, 0], [-0.4, 0, 1]]
    np.testing.assert_allclose(scores @ scores.T / len(table), expected, atol=2**0.5 * error)
    assert table["x"].corr(table["z"]) == pytest.approx(0.3 * (2 / np.pi) ** 0.5, abs=error)

    shared = {"cluster_covariates": {"c": NORMAL, "d": NORMAL}, "covariates": {"x": NORMAL}}
    table = recruited(size=3, correlation=0.5, **shared).table
    assert (table.groupby("id")[["c", "d"]].nunique() == 1).all(axis=None)
    assert table["x"].corr(table["d"]) == pytest.approx(0.5, abs=3**0.5 * error)


@pytest.mark.parametrize(
    "text",
    [
        *(f"{name}(1, 2)" for name in ("Normal", "Cauchy", "Laplace", "Logistic", "LogNormal")),
        *(f"{name}(2)" for name in ("HalfNormal", "HalfCauchy", "Exponential", "Poisson")),
        *(f"{name}(2, 3)" for name in ("Gamma", "InverseGamma", "Weibull", "Beta", "Uniform")),
        *(f"{name}(2, 5)" for name in ("LogUniform", "NegativeBinomial2", "DiscreteUniform")),
        *("StudentT(4, 1, 2)", "Bernoulli(0.3)", "Geometric(0.3)", "Binomial(5, 0.3)"),
        dist.TruncatedNormal(1, 2, low=0),
    ],
    ids=lambda text: text if isinstance(text, str) else "own",
)
def test_quantiles_agree_with_the_density(text):
    law = read_covariate("x", text)
    log_density = as_distribution(law).log_prob
    if (levels := as_levels("x", law)) is not None:
        first = np.resize(np.arange(len(levels.values)), 4)
        expected, values = levels.chances[first], levels.values[first]
    else:
        quantiles, shares = quantile_function("x", law), np.array([0.1, 0.3, 0.6, 0.9])
        values = quantiles(shares)
        expected = 2e-5 / (quantiles(shares + 1e-5) - quantiles(shares - 1e-5))
    np.testing.assert_allclose(np.exp([log_density(x) for x in values]), expected, rtol=1e-4)


def test_random_sizes_share_compilations():
    population = population_of(clusters=50, size={2: 0.5, 3: 0.5}, censoring=5, **PARTS)
    params, rng = to_centred(population.bound, {"baseline.rate": 1}), np.random.default_rng(0)
    before = compilations()
    assert len({len(population.table(params, rng)) for _ in range(40)}) > 8
    assert compilations() - before <= 3


def test_a_replicate_without_the_reference_level_is_refused():
    design = {"clusters": 2, "covariates": {"g": {"a": 1e-9, "b": 0.5, "c": 0.5}}} | PARTS
    population, params = population_of(**design), {"coef": [1, 2], "baseline.rate": 1}
    with pytest.raises(jf.DataError, match=r"No subject has g\[a\]"):
        population.table(to_centred(population.bound, params), np.random.default_rng(0))
    assert len(jf.simulate(params, **design)) == 4


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"formula": "scale(x)"}, "depends on the sample"),
        ({"formula": "I(g - mean(g))"}, "depends on the sample"),
        ({"formula": "ns(x, 3)"}, "depends on the sample"),
        ({"formula": "poly(x, 2)"}, "depends on the sample"),
        ({"formula": "cut(x, 3)"}, "depends on the sample"),
        ({"formula": "log(x)"}, "not finite"),
        ({"formula": "age"}, "age"),
        ({"formula": "x + time"}, "not among the covariates"),
        ({"formula": "Surv(time, status) ~ x"}, "terms alone"),
        ({"formula": "x + cluster(id)"}, "terms alone"),
        ({"correlation": 1}, "between -1 and 1"),
        ({"correlation": [[1, 0], [0, 1]]}, "between -1 and 1"),
        ({"correlation": {"x:arm": 0.2}}, "arm is a list"),
        ({"correlation": {"x:h": 0.2}}, "names 'h'"),
        ({"correlation": {"x:g": 0.2, "g:x": 0.3}}, "each pair of covariates once"),
        ({"cluster_covariates": {"c": NORMAL}, "correlation": -0.6}, "not positive definite"),
        ({"cluster_covariates": {"c": "HalfStudentT(3, 1)"}, "correlation": 0.2}, "no quantile"),
        ({"cluster_covariates": {"c": {"a": 0.5, "b": 0.6}}}, "add up to 1"),
        ({"cluster_covariates": {"c": ["a", 1]}}, "or else all text"),
        ({"size": "Gamma(2, 1)"}, "distribution of counts"),
        ({"size": {1.5: 0.5, 2: 0.5}}, "distribution of counts"),
        ({"size": "Poisson(1e8)"}, "the limit is"),
        ({"frailties": "gamma"}, "True or False"),
    ],
)
def test_mistakes(options, message):
    with pytest.raises(jf.JfrailError, match=message):
        population_of(**{"clusters": 5, "covariates": COVARIATES} | options)


def test_every_option_reaches_a_sweep():
    design = {"clusters": 50, "size": {"1": 0.5, "3": 0.5}, "covariates": COVARIATES} | PARTS
    design |= {"formula": "x * arm", "correlation": {"x:g": 0.999}, "frailties": True}
    design["params"] = {"coef": [0, 0, 0], "baseline.rate": 1}
    models = {"own": {"analysis": lambda table: {"r": (table["x"].corr(table["g"]), 0.1)}}}
    result = jf.sweep({"replicates": 3, "scenarios": {"s": design}, "models": models}, workers=1)
    assert (result.replicates["mean"] > 0.7).all()
    table = result.data(2)
    assert set(table.groupby("id").size()) == {1, 3} and (table["true_frailty"] == 1).all()
