import numpy as np
import pandas as pd
import pytest
from comparison.comparison_fits import fit_at
from scipy import integrate, stats

import jfrail as jf

PARAMS = {"baseline.rate": 0.8, "frailty.variance": 0.5}
TIMES = pd.DataFrame(
    {"id": [1, 1, 2, 2, 3], "time": [0.1, 0.5, 1.9, 5, 1.7], "status": [1, 0, 0, 1, 1]}
)
VISITS = pd.DataFrame(
    {
        "id": [1, 1, 1, 2, 2],
        "start": [0, 1, 2, 0, 1.5],
        "stop": [1, 2, 4, 1.5, 3],
        "n": [1, 1, 0, 1, 1],
    }
)


def fit_of(outcome, data, params=PARAMS, frailty="gamma"):
    model = jf.Model(f"{outcome} ~ cluster(id)", data, baseline="exponential", frailty=frailty)
    return fit_at(model, [params])


def survival(t):
    return (1 + 0.4 * np.asarray(t)) ** -2


def assert_loss(found, penalty, misfit, share):
    assert abs(found["loss"] - penalty - share * misfit) < 4 * found["mcse"] < 0.2 * found["loss"]
    assert found["loss"] == pytest.approx(found["penalty"] + share * found["misfit"])


def test_loss_of_censored_times_however_rows_are_split():
    mean = integrate.quad(survival, 0, 2)[0]
    variance = integrate.quad(lambda t: 2 * t * survival(t), 0, 2)[0] - mean**2
    misfit = np.sum((mean - np.array([0.1, mean, 1.9, 2, 1.7])) ** 2)
    whole = fit_of("Surv(time, status)", TIMES)
    assert_loss(whole.predictive_loss(2), 5 * variance, misfit, 1)
    halves = [
        TIMES.assign(start=0, time=TIMES["time"] / 2, status=0),
        TIMES.assign(start=TIMES["time"] / 2),
    ]
    split = fit_of("Surv(start, time, status)", pd.concat(halves).sort_index(kind="stable"))
    assert_loss(split.predictive_loss(2, weight=1), 5 * variance, misfit, 0.5)
    pd.testing.assert_frame_equal(split.predictive_coverage(), whole.predictive_coverage())


@pytest.mark.parametrize(
    ("outcome", "exposure", "counts"),
    [("Counts", [1, 1, 1.5], [1, 1, 1]), ("Surv", [2.5, 2.5], [2, 1])],
)
def test_loss_of_counts_up_to_the_horizon(outcome, exposure, counts):
    found = fit_of(f"{outcome}(start, stop, n)", VISITS).predictive_loss(2.5)
    mean = 0.8 * np.array(exposure)
    assert_loss(found, np.sum(mean + 0.5 * mean**2), np.sum((mean - counts) ** 2), 1)
    assert found.attrs["n"] == len(counts)


def test_coverage_by_hand():
    row = fit_of("Surv(time, status)", TIMES).predictive_coverage(0.5).loc[0.5]
    # The quartiles are 0.39 and 2.5, and both censored times lie between them.
    chances = (survival([0.5, 1.9]) - 0.25) / survival([0.5, 1.9])
    assert row[["inside", "outside", "undecided"]].tolist() == [1, 2, 2]
    assert row["coverage"] == pytest.approx((1 + chances.sum()) / 5, abs=0.01)


@pytest.mark.parametrize("typical", [20, 400])
def test_coverage_of_counts_by_hand(typical):
    counts = typical + np.arange(-15, 16, 3)
    data = pd.DataFrame({"id": counts, "start": 0, "stop": typical, "n": counts})
    fit = fit_of("Counts(start, stop, n)", data, {"baseline.rate": 1.0}, "none")
    low, high = stats.poisson(typical).cdf([counts - 1, counts])
    chances = (np.clip(high, 0.25, 0.75) - np.clip(low, 0.25, 0.75)) / (high - low)
    assert fit.predictive_coverage(0.5)["coverage"].item() == pytest.approx(chances.mean())


def simulated(kind, count=600):
    rng = np.random.default_rng(4)
    rate = 0.8 * stats.gamma(2, scale=0.5).rvs(count, random_state=rng)
    time, end = rng.exponential(1 / rate), rng.uniform(0.2, 2.5, count)
    columns = {
        "Surv(a, b)": (np.minimum(time, end), time < end),
        "Interval(a, b)": (np.where(time < end, 0, end), np.where(time < end, end, np.inf)),
        "Counts(zero, a, b)": (end, rng.poisson(rate * end)),
    }[kind]
    return pd.DataFrame({"id": range(count), "zero": 0, "a": columns[0], "b": columns[1]})


@pytest.mark.parametrize("kind", ["Surv(a, b)", "Interval(a, b)", "Counts(zero, a, b)"])
@pytest.mark.optimised
def test_coverage_is_nominal_for_the_true_model_and_not_for_a_wrong_one(kind):
    data, level = simulated(kind), np.array([0.5, 0.9])
    bound = 4 * np.sqrt(level * (1 - level) / len(data))
    right = fit_of(kind, data).predictive_coverage(level)
    assert (abs(right["coverage"] - level) < bound).all()
    wrong = fit_of(kind, data, PARAMS | {"baseline.rate": 8.0}).predictive_coverage(level)
    assert (wrong["coverage"] < level - bound).all()


def test_counts_with_no_variance_have_no_loss():
    params = {"baseline.rate": 0.8, "frailty.alpha": 0.7}
    with pytest.raises(jf.ModelError, match="no finite variance"):
        fit_of("Counts(start, stop, n)", VISITS, params, "positive_stable").predictive_loss(3)


def test_bad_arguments():
    fit = fit_of("Counts(start, stop, n)", VISITS)
    for horizon in (0, np.inf, np.nan, "3", 0.5):
        with pytest.raises(jf.ModelError, match="horizon"):
            fit.predictive_loss(horizon)
    with pytest.raises(jf.ModelError, match="weight"):
        fit.predictive_loss(3, weight=-1)
    for levels in (95, [], ["a"], [0.5, 1]):
        with pytest.raises(jf.ModelError, match="levels"):
            fit.predictive_coverage(levels)
