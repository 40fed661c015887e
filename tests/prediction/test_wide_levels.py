"""What is reported when the sd of normal effects is poorly known."""

import numpy as np
import pytest
from prediction.level_fits import level_fit

import jfrail as jf
from jfrail.cli.values import assignment
from jfrail.core.labels import whole_name


@pytest.fixture(scope="module")
def fit():
    draws = [{"effects.ward.sd": [sd]} for sd in [*np.linspace(0.02, 0.5, 39), 9.0]]
    return level_fit(draws)


def test_a_mean_outside_its_interval_warns_and_the_cross_ratio_starts_finite(fit):
    with pytest.warns(jf.JfrailWarning, match="where the median is.*HalfNormal"):
        found = fit.cross_ratio([0], {"x": [0.0]})
    variance = 0.8**2 + fit.draws["effects.ward.sd"] ** 2
    assert found["mean"].item() == pytest.approx(1.5 * np.exp(variance).mean())


def test_the_intervals_of_the_variance_and_the_ratio_agree(fit):
    ends = fit.dependence(level=0.5)[["low", "high"]]
    sd = np.sqrt(ends.loc["log_hazard_variance[ward]"])
    np.testing.assert_allclose(np.log(ends.loc["median_hazard_ratio[ward]"]), 0.95387 * sd, 1e-4)


def test_effects_of_some_groups(fit):
    assert fit.effects("ward")["mean"].tolist() == pytest.approx([0.25, -0.35])
    with pytest.raises(jf.ModelError, match="no group 'wards'"):
        fit.effects(["wards"])


@pytest.mark.parametrize("element", ["", "[x[a]]"])
def test_a_groups_name_may_hold_brackets(element):
    name = "effects.site [id].sd"
    assert whole_name(name + element) == name
    assert assignment(f"{name}{element}=1") == (name + element, "1")
