"""Box-Cox models of the retinopathy data, against figures from a separate program."""

import pytest

import jfrail as jf

FORMULA = "Surv(futime, status) ~ I(1 - trt) + cluster(id)"


@pytest.mark.parametrize(
    ("power", "constraint", "coef", "expected"),
    [
        (0.5, "clip", 0.1, -827.710001),
        (0.5, "truncate", -0.03, -892.952490),
        (1, "clip", 0.007, -828.627622),
        (1, "truncate", -0.002, -936.770702),
    ],
)
def test_log_likelihood(power, constraint, coef, expected):
    link = jf.BoxCox(power, constraint)
    model = jf.Model(FORMULA, "retinopathy", baseline="exponential", link=link)
    params = {"coef": [coef], "baseline.rate": 0.01, "frailty.variance": 2.0}
    assert model.log_likelihood(params).sum() == pytest.approx(expected, abs=1e-6)


def test_posterior_of_the_additive_model():
    priors = {
        "coef": "Normal(0, 100)",
        "baseline.rate": "Gamma(2, 0.001)",
        "frailty.variance": "Exponential(1)",
    }
    model = jf.Model(FORMULA, "retinopathy", baseline="exponential", link="additive", priors=priors)
    fit = model.sample(chains=2, draws=500)
    summary = fit.summary()
    expected = {summary.index[0]: 0.008380, "baseline.rate": 0.013280, "frailty.variance": 2.7265}
    for name, mean in expected.items():
        assert abs(summary.loc[name, "mean"] - mean) < 4 * summary.loc[name, "mcse"]
    assert fit.diagnostics.divergences == 0
