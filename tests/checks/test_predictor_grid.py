import numpy as np
import pandas as pd
import pytest
from prediction.known_fits import FORMULA, WEIBULL, known_fit

from jfrail.posterior.checks import curves
from jfrail.posterior.checks.outcomes import Checked, Checks


@pytest.mark.parametrize("formula", [FORMULA, "Interval(time, upper) ~ x + cluster(id)"])
def test_a_curve_from_the_grid_is_that_from_every_row(monkeypatch, formula):
    rng, count = np.random.default_rng(0), 300
    data = pd.DataFrame({"id": np.arange(count) // 2, "x": rng.normal(size=count), "status": 1})
    data = data.assign(time=rng.uniform(0.1, 4, count), upper=lambda rows: rows["time"] + 0.5)
    draws = [{**WEIBULL, "coef": [coef], "frailty.variance": coef} for coef in (0.2, 1.0)]
    checks = Checks(known_fit(draws, data, formula)._posterior)
    expectation = curves.Expectation(Checked(checks))
    with monkeypatch.context() as patch:
        patch.delattr(curves.Expectation, "_add_by_kind")
        found = expectation.curve(np.arange(count))[1]
    monkeypatch.setattr(curves, "_FEWEST_FOR_GRID", count + 1)
    np.testing.assert_allclose(found, expectation.curve(np.arange(count))[1], rtol=1e-8)
