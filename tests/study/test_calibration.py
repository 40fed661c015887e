import itertools

import numpy as np
import pytest
from scipy.stats import binom
from study.studies import PARAMS, SCENARIO

import jfrail as jf
from jfrail.study.uniformity import holm, uniformity_p_value

PRIORS = {
    "coef": "Normal(0, 0.5)",
    "baseline.rate": "LogNormal(-0.5, 0.4)",
    "frailty.variance": "Gamma(4, 5)",
}


def model_with(priors=PRIORS):
    data = jf.simulate(PARAMS, **{key: SCENARIO[key] for key in SCENARIO.keys() - {"params"}})
    return jf.Model(data.attrs["formula"], data, baseline="exponential", priors=priors)


@pytest.mark.optimised
def test_a_sound_model_passes():
    result = jf.calibrate(model_with(), 100)
    assert result.passed, result
    labels = ["coef[x]", "baseline.rate", "frailty.variance", "log_likelihood"]
    assert list(result.ranks) == labels and len(result.ranks) == 100


class Miswritten(jf.frailty.Gamma):
    """Its draws have twice the variance that its likelihood says."""

    def sample(self, key, params, shape):
        return super().sample(key, {"variance": 2 * params["variance"]}, shape)


@pytest.mark.optimised
def test_a_planted_error_is_caught():
    table = model_with()._bound.design.table
    formula = "Surv(time, status) ~ x + cluster(id)"
    model = jf.Model(formula, table, frailty=Miswritten(), baseline="exponential", priors=PRIORS)
    result = jf.calibrate(model, 60)
    row = result.summary().loc["frailty.variance"]
    assert not result.passed and row.p_adjusted < 1e-4 and row["shift"] < 0


def test_drawing_again_when_there_are_no_events_keeps_ranks_uniform():
    result = jf.calibrate(model_with(PRIORS | {"baseline.rate": "LogNormal(-6.5, 1.5)"}), 80)
    assert result.fits.redraws.sum() > 40 and result.fits.events.min() == 1
    assert result.passed, result


def test_the_p_value_is_exact():
    samples = np.array(list(itertools.product(range(4), repeat=6)))
    counts, shares = (samples[:, :, None] <= np.arange(3)).sum(axis=1), np.arange(1, 4) / 4
    least = np.minimum(binom.cdf(counts, 6, shares), binom.sf(counts - 1, 6, shares)).min(axis=1)
    for index in np.unique(least, return_index=True)[1]:
        expected = np.mean(least <= least[index] * (1 + 1e-9))
        assert uniformity_p_value(samples[index], 3) == pytest.approx(expected)


def test_holm():
    np.testing.assert_allclose(holm(np.array([0.04, 0.01, 0.03, 0.6])), [0.09, 0.04, 0.09, 0.6])
