"""Priors mean what they say in the user's units, whatever is rescaled inside."""

import jax
import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist
import pytest
from scipy import optimize, stats
from support import KIDNEY

import jfrail as jf
from jfrail.core.parts import Prior
from jfrail.density.parameters import densities
from jfrail.density.parameters.priors import as_distribution

PARAMS = {
    "coef": np.array([0.01, -1.5]),
    "baseline.shape": 1.2,
    "baseline.rate": 0.02,
    "frailty.variance": 0.6,
}


def implied_log_prior(model, params, free):
    """The density of `free(params)` that `logdensity` implies, by the change of variables."""
    position = jax.jit(model.unconstrain)(params)
    slopes = jax.jit(jax.jacfwd(lambda z: jnp.hstack(free(model.constrain(z)))))(position)
    log_likelihood = model.log_likelihood(params).sum()
    return model.logdensity(position) - log_likelihood - np.linalg.slogdet(slopes)[1]


def test_given_priors_are_densities_of_the_users_values(float64):
    priors = {
        "coef": "StudentT(3, 0, 2)",
        "coef[age]": dist.Uniform(-0.1, 0.3),
        "baseline.rate": dist.Gamma(2.0, 30.0),
        "baseline.shape": dist.TruncatedNormal(1.0, 1.0, low=0.5),
        "frailty.variance": dist.HalfNormal(2.0),
    }
    expected = (
        stats.t(3, 0, 2).logpdf(-1.5)
        + stats.uniform(-0.1, 0.4).logpdf(0.01)
        + stats.gamma(2, scale=1 / 30).logpdf(0.02)
        + stats.truncnorm(-0.5, np.inf, 1, 1).logpdf(1.2)
        + stats.halfnorm(scale=2).logpdf(0.6)
    )
    model = jf.Model(KIDNEY, "kidney", priors=priors)
    implied = implied_log_prior(model, PARAMS, lambda p: list(p.values()))
    assert implied == pytest.approx(expected, rel=1e-9)
    assert model.priors["baseline.rate"] is priors["baseline.rate"]


@pytest.mark.parametrize("independent", [False, True])
def test_levels_follow_a_walk_or_are_independent(independent, float64):
    levels = np.array([[0.02, 0.01, 0.03], [0.01, 0.04, 0.02]])
    priors = {"baseline.first": "LogNormal(-4, 1)", "baseline.step": "Gamma(3, 3)"}
    steps = levels[:, 1:] / levels[:, :-1]
    expected = stats.lognorm(1, scale=np.exp(-4)).logpdf(levels[:, 0]).sum() + np.sum(
        stats.gamma(3, scale=1 / 3).logpdf(steps) - np.log(levels[:, :-1])
    )
    if independent:
        priors = {"baseline.hazard": "Exponential(20)"}
        expected = stats.expon(scale=1 / 20).logpdf(levels).sum()
    model = jf.Model(
        KIDNEY + " + strata(recurrence)",
        "kidney",
        baseline=jf.baseline.Piecewise([30, 150]),
        priors=priors | {"coef": [0.01, -1.5], "frailty.variance": 0.6},
    )
    implied = implied_log_prior(
        model, {"baseline.hazard": levels}, lambda p: [p["baseline.hazard"].ravel()]
    )
    assert implied == pytest.approx(expected, rel=1e-9)


def test_fixed_parameters_stay_fixed_and_may_be_left_out():
    model = jf.Model(KIDNEY, "kidney", priors={"baseline.shape": 1, "coef[age]": 0.0})
    best = model.mle()
    simpler = jf.Model(
        "Surv(time, status) ~ female + cluster(id)", "kidney", baseline="exponential"
    )
    assert best.log_likelihood == pytest.approx(simpler.mle().log_likelihood, abs=1e-8)
    assert list(best.summary().index) == ["coef[female]", "baseline.rate", "frailty.variance"]
    assert (best.params["baseline.shape"], best.params["coef"][0]) == (1, 0)
    del best.params["baseline.shape"]
    assert model.log_likelihood(best.params).sum() == pytest.approx(best.log_likelihood)


def test_one_piece_is_the_exponential_baseline():
    piece = jf.Model(KIDNEY, "kidney", baseline=jf.baseline.Piecewise(0)).mle()
    assert piece.log_likelihood == pytest.approx(-333.2481, abs=1e-4)


def test_map_and_standard_errors_agree_with_a_general_optimiser():
    priors = {"coef": "Normal(0, 1)", "baseline.rate": "Gamma(2, 50)"}
    priors |= {"baseline.shape": "Gamma(4, 4)", "frailty.variance": "Gamma(2, 2)"}
    model = jf.Model(KIDNEY, "kidney", priors=priors)

    def loss(v):
        params = dict(zip(PARAMS, [v[:2], *v[2:]], strict=True))
        log_prior = stats.gamma([4, 2, 2], scale=[1 / 4, 1 / 50, 1 / 2]).logpdf(v[2:]).sum()
        return v[:2] @ v[:2] / 2 - log_prior - model.log_likelihood(params).sum()

    table = model.map().summary()
    estimate, se = table["estimate"].to_numpy(), table["se"].to_numpy()
    np.testing.assert_allclose(optimize.approx_fprime(estimate, loss, 1e-6 * se) * se, 0, atol=1e-4)
    nudges = np.diag(1e-3 * se)
    hessian = [
        [
            loss(estimate + a + b)
            - loss(estimate + a - b)
            - loss(estimate - a + b)
            + loss(estimate - a - b)
            for a in nudges
        ]
        for b in nudges
    ]
    np.testing.assert_allclose(np.diag(np.linalg.inv(np.array(hessian) / 4e-6)), 1, rtol=1e-3)


def test_a_variance_at_zero_gets_a_warning_and_no_standard_error():
    # Equal times vary less than exponential ones would with no frailty at all.
    data = {"id": np.arange(20) // 2, "time": np.full(20, 3.0), "status": np.ones(20, int)}
    model = jf.Model("Surv(time, status) ~ cluster(id)", data, baseline="exponential")
    with pytest.warns(jf.ConvergenceWarning, match="No standard error exists for frailty.variance"):
        table = model.mle().summary()
    assert np.isnan(table.loc["frailty.variance", "se"])
    assert table.loc["baseline.rate", "se"] == pytest.approx(1 / 3 / np.sqrt(20), rel=1e-4)


def test_defaults_say_what_they_sit_on_and_can_be_passed_back(float64):
    model = jf.Model(KIDNEY, "kidney")
    assert "crude event rate" in str(model.priors["baseline.rate"])
    again = jf.Model(KIDNEY, "kidney", priors=model.priors)
    assert again.logdensity(np.ones(5)) == model.logdensity(np.ones(5))


@pytest.mark.parametrize(
    ("priors", "message"),
    [
        ({"frailty.varience": 1.0}, "Did you mean 'frailty.variance'"),
        ({"coef[sex]": 1.0}, r"coef\[age\]"),
        ({"frailty.variance": -1}, "Cannot fix"),
        ({"frailty.variance": dist.Normal(0, 1)}, "impossible values"),
        ({"frailty.variance": dist.Poisson(1.0)}, "discrete"),
        ({"coef": [1, 2, 3]}, "shape"),
        ({"coef": "Normal(0, -1)"}, "positive scale"),
        ({"coef": "Normal(0)"}, r"Normal\(loc, scale\)"),
        ({"coef": "print('hello')"}, "Cannot read"),
        ({"coef": "open(1)"}, "Unknown distribution"),
        ({"coef": None}, "NumPyro distribution"),
    ],
)
def test_a_bad_prior_is_refused(priors, message):
    with pytest.raises(jf.ModelError, match=message):
        jf.Model(KIDNEY, "kidney", priors=priors)


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"coef": [1.0]}, "shape"),
        ({"frailty.variance": -0.1}, "must lie in"),
        ({"baseline.scale": 1.0}, "no parameter"),
    ],
)
def test_bad_params_are_refused(change, message):
    with pytest.raises(jf.ModelError, match=message):
        jf.Model(KIDNEY, "kidney").log_likelihood(PARAMS | change)


@pytest.mark.parametrize("family", densities.WRITTEN_OUT)
def test_a_density_that_is_written_out_is_numpyros(family, float64):
    named = {"HalfCauchy": (1.7,), "HalfStudentT": (4.0, 1.7)}
    prior = Prior(family, named.get(family, (4.0, 0.3, 1.7) if "T" in family else (0.3, 1.7)))
    x = np.geomspace(*((0.3, 1.7) if family == "Uniform" else (1e-3, 50)), 9)
    assert densities.is_written_out(prior)
    np.testing.assert_allclose(densities.log_density(prior, x), as_distribution(prior).log_prob(x))
