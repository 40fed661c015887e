"""Predictions under normal effects, against sums over a fine grid and against simulation."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from prediction.known_fits import WEIBULL, known_fit, weibull_exposure, weibull_hazard
from prediction.level_fits import CENTRE, COVARIANCE, LEVELS, WARD, level_fit
from scipy import integrate, optimize, special

import jfrail as jf
from jfrail.posterior.prediction.predictor import Predictor

TIMES = np.array([0.3, 1.0, 4.0])
SCORES = np.linspace(-9, 9, 3601)
WEIGHTS = np.exp(-(SCORES**2) / 2) / np.exp(-(SCORES**2) / 2).sum()
WARDS = {"east": WARD[0, 0], "west": WARD[1, 0]}


def centre_effect(centre, x):
    return CENTRE[centre // 10 - 1] @ [1, x]


def centre_variance(x):
    return np.array([1, x]) @ COVARIANCE @ [1, x]


def frailty_given(cluster):
    """The shape and rate of its gamma law, given its own rows' effects."""
    rows = LEVELS[LEVELS["id"] == cluster]
    effects = [centre_effect(row.centre, row.x) + WARDS[row.ward] for row in rows.itertuples()]
    return 2 + rows["status"].sum(), 2 + weibull_exposure(rows["x"], rows["time"]) @ np.exp(effects)


def moment(order, x, t, known=0.0, variance=0.0, gamma=(2, 2), members=1):
    """E[V^order exp(-V H(t))], where V is the frailty times the exponential of the effects."""
    (shape, rate), v = gamma, np.exp(known + np.sqrt(variance) * SCORES)
    later = rate + members * np.multiply.outer(weibull_exposure(x, t), v)
    return (special.poch(shape, order) * (v / later) ** order * (rate / later) ** shape) @ WEIGHTS


@pytest.fixture(scope="module")
def fit():
    return level_fit()


ROW = {"x": 2.0, "centre": 20, "ward": "west", "id": "c"}
OWN = centre_effect(20, 2.0)
CASES = {
    "marginal": ("marginal", {"variance": centre_variance(2.0) + 0.16}),
    "cluster": ("cluster", {"known": OWN + WARDS["west"], "gamma": frailty_given("c")}),
    "centre": (["centre"], {"known": OWN, "variance": 0.16}),
    "ward, id": (
        ["id", "ward"],
        {"known": WARDS["west"], "variance": centre_variance(2.0), "gamma": frailty_given("c")},
    ),
}


@pytest.mark.parametrize("word", CASES)
def test_survival_and_the_survivors_hazard_condition_on_what_is_asked(fit, word):
    frailty, law = CASES[word]
    table = fit.predict(ROW, TIMES, frailty=frailty)
    assert_allclose(table["mean"], moment(0, 2.0, TIMES, **law), atol=1e-6)
    assert set(table["frailty"]) == {word}
    hazard = weibull_hazard(2, TIMES) * moment(1, 2, TIMES, **law) / moment(0, 2, TIMES, **law)
    assert_allclose(fit.predict(ROW, TIMES, "hazard", frailty)["mean"], hazard, rtol=1e-5)


def test_every_kind_follows_from_the_marginal_curve_of_a_population(fit):
    xs, given = [0.0, 2.0, 2.0], 0.5

    def total(order, t, factor=lambda x: 1.0):
        return sum(factor(x) * moment(order, x, t, variance=centre_variance(x) + 0.16) for x in xs)

    def survival(t):
        return total(0, t) / total(0, given)

    def gain(x):
        return weibull_exposure(x, 3.0) - weibull_exposure(x, given)

    expected = {
        "cumulative_hazard": -np.log(survival(3.0)),
        "hazard": total(1, 3.0, lambda x: weibull_hazard(x, 3.0)) / total(0, 3.0),
        "recurrences": total(1, given, gain) / total(0, given),
        "restricted_mean": integrate.quad(survival, given, 3.0)[0],
        "quantile": optimize.brentq(lambda t: survival(t) - 0.7, given, 50),
    }
    for kind, value in expected.items():
        at = 0.3 if kind == "quantile" else 3.0
        table = fit.predict({"x": xs}, at, kind, given=given, average=True)
        assert table["mean"].item() == pytest.approx(value, rel=1e-5), kind


@pytest.mark.parametrize("sd", [1e-3, 0.1, 0.5, 1.0, 3.0, 6.0])
@pytest.mark.parametrize("variance", [None, 0.01, 4.0])
def test_the_rule_holds_for_any_sd_from_rare_events_to_the_far_tail(sd, variance):
    sds = {"effects.centre.sd": [0.6 * sd, 1.0], "effects.ward.sd": [0.8 * sd]}
    fit = level_fit([sds], variance and "gamma", {"frailty.variance": variance})
    spent = np.geomspace(1e-12, 1e4, 32)
    times, scores = (spent / 0.3) ** (1 / 1.4), np.linspace(-70, 20, 18001)
    s = np.multiply.outer(spent, np.exp(sd * scores))
    logs = -s if variance is None else -np.log1p(variance * s) / variance
    log_weights = special.log_softmax(-(scores**2) / 2)
    failure = -np.expm1(logs) @ np.exp(log_weights)
    log_survival = special.logsumexp(logs + log_weights, axis=1)
    cumulative = np.where(failure < 0.5, -np.log1p(-failure.clip(max=0.5)), -log_survival)
    survivors = special.softmax(logs + log_weights, axis=1)
    factor = np.sum(survivors * np.exp(sd * scores) / (1 + (variance or 0) * s), axis=1)

    found = fit.predict({"x": 0}, times, "cumulative_hazard")["mean"]
    assert_allclose(np.exp(-found), np.exp(-cumulative), rtol=0, atol=1e-6)
    assert_allclose(found, cumulative, rtol=1e-5)
    hazard = fit.predict({"x": 0}, times, "hazard")["mean"]
    assert_allclose(hazard, weibull_hazard(0, times) * factor, rtol=1e-5)


def test_each_row_uses_the_levels_that_it_names(fit):
    rows = pd.DataFrame({"x": 1.0, "centre": [10, 30, 99, None], "ward": ["east", None] * 2})
    with pytest.warns(jf.JfrailWarning, match=r"not seen the centre of 1 row \(index 2\)") as seen:
        table = fit.predict(rows, 1.0, frailty="cluster")
    assert len(seen) == 1
    assert table["frailty"].tolist() == ["centre, ward", "centre", "ward", "marginal"]
    known = [centre_effect(10, 1) + WARDS["east"], centre_effect(30, 1), WARDS["east"], 0]
    variances = [0, 0.16, centre_variance(1), centre_variance(1) + 0.16]
    expected = [moment(0, 1, 1.0, *law) for law in zip(known, variances, strict=True)]
    assert_allclose(table["mean"], expected, atol=1e-6)


def test_a_number_fixes_the_frailty_and_puts_the_effects_at_zero(fit):
    table = fit.predict(ROW, TIMES, frailty=2)
    assert_allclose(table["mean"], np.exp(-2 * weibull_exposure(2, TIMES)))
    assert set(table["frailty"]) == {"2, effects 0"}


def test_a_contrast_within_a_level_has_its_own_slope():
    rows = {"x": 1, "centre": [10, 20, 30], "ward": "east"}
    table = level_fit(frailty=None).contrast(rows, rows | {"x": 0}, 1.0, frailty="cluster")
    assert_allclose(table["mean"], np.exp(0.5 + CENTRE[:, 1]))


def test_with_no_frailty_a_predictor_still_tells_its_sources_apart():
    posterior = level_fit(frailty=None)._posterior
    subjects = posterior.bound.design.covariates.take(np.array([4]))
    spent, v = weibull_exposure(2, 1.0), np.exp(np.sqrt(centre_variance(2) + 0.16) * SCORES)
    own = np.exp(-spent * np.exp(OWN + WARDS["west"]))
    for source, value in {"marginal": np.exp(-spent * v) @ WEIGHTS, "drawn": own}.items():
        found = Predictor(posterior, source).ask("survival", subjects, 0.0, np.ones(1))
        assert np.exp(found.log_survival).item() == pytest.approx(value, abs=1e-6)


def test_each_draw_keeps_its_own_effects_when_thinned_and_in_runs(monkeypatch):
    monkeypatch.setattr("jfrail.posterior.prediction.threads._DRAWS_A_CALL", 1)
    sizes = np.arange(1, 7) / 4
    draws = [{"effects.centre.values": CENTRE * k, "effects.ward.sd": [k]} for k in sizes]
    posterior = level_fit(draws, None)._posterior
    subjects = posterior.bound.design.encode({"x": 2.0, "centre": 20})
    found = Predictor(posterior, "cluster", most_draws=3).ask("survival", subjects, 0.0, np.ones(1))
    expected = (
        np.exp(-weibull_exposure(2, 1) * np.exp(np.outer(sizes[::2], OWN + SCORES))) @ WEIGHTS
    )
    assert_allclose(np.exp(found.log_survival[0]), expected, atol=1e-6)


@pytest.mark.parametrize("wards", [["east", "east"], ["east", "west"]])
def test_a_pair_with_unlike_covariates_shares_the_levels_that_it_has_in_common(fit, wards):
    rng, size, x, times = np.random.default_rng(0), 2 * 10**6, np.array([-1.0, 2.0]), [2.0, 0.4]
    centre, ward = rng.multivariate_normal([0, 0], COVARIANCE, size), rng.normal(0, 0.4, (size, 2))
    effects = centre @ [np.ones(2), x] + ward[:, [0, int(wards[0] != wards[1])]]
    chances = np.exp(-rng.gamma(2, 0.5, size) * (np.exp(effects) @ weibull_exposure(x, times)))
    found = fit.joint_survival({"x": x, "ward": wards}, *times)["mean"].item()
    assert found == pytest.approx(chances.mean(), abs=4 * chances.std() / size**0.5)


def test_the_cross_ratio_counts_what_is_integrated_out(fit):
    frailty, law = CASES["centre"]
    zeroth, first, second = (moment(k, 2, TIMES, **law, members=2) for k in range(3))
    found = fit.cross_ratio(TIMES, ROW, frailty)["mean"]
    assert_allclose(found, zeroth * second / first**2, rtol=1e-5)


def test_frailties_are_given_the_effects_in_whichever_block_they_lie(monkeypatch):
    monkeypatch.setattr("jfrail.posterior.prediction.predictor._BLOCK_CLUSTERS", 2)
    expected = [np.divide(*frailty_given(cluster)) for cluster in "abcdef"]
    assert_allclose(level_fit().frailties()["mean"], expected)
    with pytest.raises(jf.ModelError, match=r"no frailty. effects\(\)"):
        level_fit(frailty=None).frailties()


def test_a_doubtful_request_is_refused_or_warned_of(fit):
    with pytest.raises(jf.ModelError, match=r"'center', which is not a group.*centre"):
        fit.predict(ROW, 1, frailty=["center"])
    with pytest.raises(jf.ModelError, match=r"frailty=\['centre'\]"):
        fit.predict(ROW, 1, frailty="centre")
    with pytest.raises(jf.DataError, match="centre"):
        fit.predict({"x": 1}, 1, frailty=["centre"])
    with pytest.raises(jf.DataError, match="differ in id"):
        fit.joint_survival({"x": 1, "id": ["a", "b"]}, 1)
    with pytest.warns(jf.JfrailWarning, match="give no centre or ward or id"):
        fit.predict({"x": 1}, 1, frailty="cluster")
    with pytest.warns(jf.JfrailWarning, match="that id moved to a new centre"):
        fit.predict({"x": 1, "id": "a", "ward": "east"}, 1, frailty="cluster")


def test_a_new_level_among_related_ones_has_their_typical_variance():
    matrix = pd.DataFrame([[1.0, 1], [1, 4]], [10, 20], [10, 20])
    params = WEIBULL | {"effects.centre.sd": [0.5], "effects.centre.values": [[0.1], [0.2]]}
    formula, effects = "Surv(time, status) ~ x + (1 | centre)", jf.effects.Correlated(matrix)
    fit = known_fit(params, LEVELS[:8], formula, effects={"centre": effects})
    typical = fit.dependence().loc["log_hazard_variance[centre]", "mean"]
    assert typical == pytest.approx(0.25 * 2.5)
    expected = np.exp(-0.3 * np.exp(typical**0.5 * SCORES)) @ WEIGHTS
    assert fit.predict({"x": 0}, 1)["mean"].item() == pytest.approx(expected, abs=1e-6)


def test_the_heading_describes_the_levels():
    formula = "Surv(time, status) ~ x + (1 + x | centre) + (1 | ward) + entry(time / 4)"
    text = repr(jf.Model(formula, LEVELS))
    assert "normal effects: centre (3 levels; intercept, x), ward (2 levels; intercept)" in text
    assert "12 rows, 8 events" in text
    assert "conditioned on, given the normal effects" in text
