"""Averages over the fitted rows, and blocks of clusters of which nothing is known."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from prediction.known_fits import PAIRS, WEIBULL, known_fit, weibull_exposure

import jfrail as jf
from jfrail.posterior.prediction import predictor

TRUTH = WEIBULL | {"frailty.variance": 1.0}


def test_an_average_over_the_fitted_rows_counts_each_subject_once():
    data = pd.DataFrame(
        {"id": [1, 1, 1, 2], "start": [2, 0, 1, 0], "stop": [3, 1, 2, 3], "x": [5, 2, 3, 0]}
    ).assign(event=[0, 1, 1, 0])
    fit = known_fit(TRUTH, data, "Surv(start, stop, event) ~ x + cluster(id)")

    def check(rows, x):
        found = fit.predict(rows, 1.0, average=True)["mean"]
        assert_allclose(found, np.mean(1 / (1 + weibull_exposure(x, 1))))

    check(None, [2, 0])
    check(data.assign(x=data.x + 1), [3, 1])
    check(data[["x"]], data.x)
    with pytest.warns(jf.JfrailWarning, match="several rows"):
        check(data[1:], [2, 3, 0])


@pytest.mark.parametrize("link", ["log", "additive"])
@pytest.mark.optimised
def test_a_block_of_clusters_with_no_entry_is_marginal(monkeypatch, link):
    data = PAIRS.assign(entry=[0.1, 0.2, 0, 0, 0, 0, 0, 0])
    formula = "Surv(time, status) ~ x + entry(entry) + cluster(id)"
    whole = known_fit(TRUTH, data, formula, link=link).residuals()
    monkeypatch.setattr(predictor, "_BLOCK_CLUSTERS", 2)
    apart = known_fit(TRUTH, data, formula, link=link).residuals()
    pd.testing.assert_frame_equal(apart, whole, rtol=1e-5)
