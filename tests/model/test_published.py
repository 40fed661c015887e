"""Kidney results that other programs have computed: R's parfm, and long NUTS runs."""

import numpy as np
import numpyro.distributions as dist
import pytest
from support import KIDNEY, Z, assert_mean

import jfrail as jf


@pytest.mark.parametrize(
    ("baseline", "frailty", "log_likelihood", "name", "value", "female"),
    [
        ("exponential", "none", -337.1321, None, None, -0.885),
        ("exponential", "gamma", -333.2481, "variance", 0.3009, -1.4848),
        ("exponential", "inverse_gaussian", -333.8496, "variance", 0.3750, -1.3096),
        ("exponential", "positive_stable", -336.1816, "alpha", 0.8876, -0.9509),
        ("exponential", "lognormal", -333.7451, "sigma", 0.3305**0.5, -1.3512),
        ("weibull", "gamma", -332.1878, "variance", 0.5102, -1.9116),
        ("weibull", "positive_stable", -336.1575, "alpha", 0.8611, -0.9734),
        ("weibull", "lognormal", -333.0302, "sigma", 0.5926**0.5, -1.6285),
        ("lognormal", "gamma", -334.4243, "variance", 0.1675, -1.2683),
    ],
)
def test_maximum_likelihood(baseline, frailty, log_likelihood, name, value, female):
    best = jf.Model(KIDNEY, "kidney", baseline=baseline, frailty=frailty).mle()
    assert best.log_likelihood == pytest.approx(log_likelihood, abs=1e-4)
    assert best.params["coef"][1] == pytest.approx(female, abs=1e-4 if name else 1e-3)
    if name:
        assert best.params[f"frailty.{name}"] == pytest.approx(value, abs=1e-4)
    assert not best.warnings


@pytest.mark.parametrize(
    ("frailty", "prior", "female", "parameter"),
    [
        ("none", {}, (-0.849, 0.286), None),
        ("gamma", {"frailty.variance": dist.Exponential(1.0)}, (-1.852, 0.527), (0.611, 0.279)),
        ("positive_stable", {"frailty.alpha": dist.Beta(3, 1)}, (-0.997, 0.404), (0.823, 0.098)),
    ],
)
def test_weibull_posterior(frailty, prior, female, parameter):
    priors = {
        "coef": dist.Normal(0, 2.5),
        "baseline.rate": dist.LogNormal(-4, 2),
        "baseline.shape": dist.LogNormal(0, 0.5),
    }
    table = jf.fit(KIDNEY, "kidney", frailty=frailty, priors=priors | prior, draws=5000).summary()
    for label, (mean, sd) in zip(["coef[female]", *prior], [female, parameter], strict=False):
        row = table.loc[label]
        # The published runs' error is 0.003 on a deviation of 0.527.
        assert_mean(row, mean, 0.003 / 0.527 * sd)
        assert row["sd"] == pytest.approx(sd, rel=Z * np.hypot(row["ess_tail"] ** -0.5, 0.006))


GE, IDB = "generalized_exponential", "idb"


@pytest.mark.parametrize(
    ("baseline", "frailty", "own", "mixing", "coef", "expected"),
    [
        (
            GE,
            "gamma",
            {"shape": [1.6271, 2.0834], "rate": [0.0485, 0.0404]},
            {"variance": 0.4601},
            [0.0052, -2.0162, 0.1683, 0.5370, -0.8764],
            -328.3125,
        ),
        (
            GE,
            "inverse_gaussian",
            {"shape": [1.6085, 2.1389], "rate": [0.0429, 0.0367]},
            {"variance": 0.9428},
            [0.0094, -1.9056, 0.0680, 0.4759, -1.1654],
            -328.7303,
        ),
        (
            GE,
            "compound_poisson",
            {"shape": [1.5137, 2.0856], "rate": [0.0424, 0.0372]},
            {"rho": 3.5844, "shape": 2.2192},
            [0.0012, -1.9800, 0.3353, 0.7007, 0.3476],
            -330.1477,
        ),
        (
            GE,
            "compound_negative_binomial",
            {"shape": [1.8241, 2.3908], "rate": [0.0406, 0.0361]},
            {"p": 0.0674, "shape": 0.5037},
            [0.0199, -2.2746, 0.1034, 0.4040, -1.1188],
            -334.0855,
        ),
        (
            IDB,
            "compound_poisson",
            {
                "decay": [0.721066, 0.759945],
                "slope": [0.000386, 0.000329],
                "level": [0.091341, 0.050038],
            },
            {"rho": 3.455383, "shape": 2.4409},
            [0.007370, -1.885846, 0.168584, 0.786868, -0.499750],
            -343.1957,
        ),
        (
            IDB,
            "compound_negative_binomial",
            {
                "decay": [0.748220, 0.767938],
                "slope": [0.000875, 0.000658],
                "level": [0.075700, 0.041461],
            },
            {"p": 0.065639, "shape": 0.496327},
            [0.009677, -2.368412, 0.221596, 0.829265, -0.426339],
            -341.9236,
        ),
    ],
)
def test_hanagal_and_dabade_log_likelihoods(baseline, frailty, own, mixing, coef, expected):
    kidney = jf.datasets.load("kidney")
    kidney = kidney.assign(**{d: (kidney["disease"] == d) * 1 for d in ("GN", "AN", "PKD")})
    formula = "Surv(time, status) ~ age + female + GN + AN + PKD + strata(recurrence) + cluster(id)"
    params = {"coef": coef}
    params |= {f"baseline.{name}": value for name, value in own.items()}
    params |= {f"frailty.{name}": value for name, value in mixing.items()}
    model = jf.Model(formula, kidney, frailty=frailty, baseline=baseline)
    assert model.log_likelihood(params).sum() == pytest.approx(expected, abs=1e-4)
