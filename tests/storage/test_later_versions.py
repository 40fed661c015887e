"""Files that formats 3 and 4 wrote. Every release must open them, so never write them again."""

from pathlib import Path

import numpy as np
import pytest

import jfrail as jf

pytestmark = [
    pytest.mark.filterwarnings("ignore::jfrail.JfrailWarning"),
    pytest.mark.filterwarnings("error:The default prior"),
]
FOLDER = Path(__file__).parent


def test_version_3_with_a_map():
    fit = jf.load(FOLDER / "version_3_effects.nc")
    means = [-1.0148792558, 0.0027149724, 0.838027048, 0.3613162476, 0.4904499472]
    np.testing.assert_allclose(fit.summary()["mean"], means, rtol=1e-7)
    last = fit.effects().iloc[-1]
    assert (last["level"], last["mean"]) == ("No patients", pytest.approx(-0.03092, abs=1e-6))
    assert fit.loo()["log_cpo"].sum() == pytest.approx(-533.955425147, abs=1e-6)


def test_version_4_with_gaps_change_points_and_a_table_for_each_outcome():
    fit = jf.load(FOLDER / "version_4_outcomes.nc")
    assert "weibull baseline, 143 rows, 93 events, recurrent" in repr(fit)
    assert "changepoint baseline, 58 rows, 15 events, terminal" in repr(fit)
    means = {
        "recurrence.baseline.shape": 1.2146574441,
        "death.baseline.hazard[t=10]": 0.0085625692,
        "frailty.variance": 1.3846950826,
    }
    np.testing.assert_allclose(fit.summary()["mean"][list(means)], list(means.values()), rtol=1e-7)
    assert fit.loo()["log_cpo"].sum() == pytest.approx(-441.370981, abs=1e-4)
