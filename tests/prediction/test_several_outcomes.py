"""Predictions over states, against closed forms, quadrature and plain simulation.

Every request has four times and every fit one draw, so that they share compiled programs.
"""

import warnings

import numpy as np
import pandas as pd
import pytest
from prediction.known_fits import fit_at
from scipy import integrate, special, stats

import jfrail as jf
from jfrail.errors import DataError, JfrailWarning, ModelError

# The tables are too small to fit, and are there to be conditioned on.
pytestmark = pytest.mark.filterwarnings("ignore::jfrail.JfrailWarning")

TIMES, NEW, COUNT = np.array([1.0, 1.5, 2.5, 4.0]), {"x": 0.0}, 400_000
COLUMNS = ["id", "x", "start", "stop", "relapse", "death"]
RECURRENT = pd.DataFrame(
    [
        ["a", 0.0, 0.0, 0.3, 1, 0],
        ["a", 1.0, 0.3, 0.6, 1, 0],
        ["a", 1.0, 0.6, 0.9, 1, 0],
        ["a", 2.0, 0.9, 1.2, 0, 1],
        ["b", 0.0, 0.0, 0.5, 1, 0],
        ["b", 0.0, 0.5, 1.0, 0, 0],
        ["c", 1.0, 0.0, 0.7, 0, 1],
    ],
    columns=COLUMNS,
)
WELL = pd.DataFrame(
    {"id": list("abcd"), "x": [0.0, 1, 0.5, 2], "stop": [0.4, 0.5, 0.7, 1], "cause": [1, 1, 2, 0]}
)
ILL = WELL[:2].assign(start=[0.4, 0.5], stop=[0.9, 1.3], death=[0, 1])


def weibull(variance=None, **outcomes):
    """Each outcome is (rate, shape), with a coefficient of 0.4."""
    params = {} if variance is None else {"frailty.variance": variance}
    for name, (rate, shape) in outcomes.items():
        own = {"coef": [0.4], "baseline.rate": rate, "baseline.shape": shape}
        params |= {f"{name}.{key}".removeprefix("only."): value for key, value in own.items()}
    return params


def waits(rng, rate, shape, age=0.0):
    return (age**shape + rng.exponential(size=COUNT) / rate) ** (1 / shape) - age


def means(table):
    return table["mean"].to_numpy().reshape(-1, len(TIMES))


def assert_simulated(predicted, values, weights=None):
    """`values` are shaped (time, subject)."""
    weights = np.ones(values.shape[1]) if weights is None else weights
    mean = np.average(values, axis=1, weights=weights)
    error = np.linalg.norm((values - mean[:, None]) * weights[None], axis=1) / weights.sum()
    assert np.all(np.abs(predicted - mean) <= 4.5 * error + 1e-9), (predicted, mean, error)


@pytest.fixture(scope="module")
def joint():
    formulas = {name: f"Surv(start, stop, {name}) ~ x + cluster(id)" for name in COLUMNS[-2:]}
    return jf.Model(formulas, RECURRENT, terminal="death")


def joint_fit(model, loading):
    params = weibull(1.2, relapse=(1.0, 0.6), death=(0.3, 1.5))
    return fit_at(model, params | {"death.loading": loading})


@pytest.fixture(scope="module")
def illness():
    formulas = {
        "illness": "Surv(stop, cause == 1) ~ x + cluster(id)",
        "death": "Surv(stop, cause == 2) ~ x + cluster(id)",
        "later": "Gaps(start, stop, death) ~ x + cluster(id)",
    }
    moves = {"illness": ("well", "ill"), "death": ("well", "dead"), "later": ("ill", "dead")}
    model = jf.Model(formulas, {"illness": WELL, "death": WELL, "later": ILL}, transitions=moves)
    return fit_at(model, weibull(0.8, illness=(0.6, 0.7), death=(0.2, 1.6), later=(0.9, 0.5)))


@pytest.mark.parametrize("loading", [1.6, -0.8])
def test_a_free_loading_agrees_with_quadrature(joint, loading):
    def over_frailty(function):
        def integrand(log_w):
            w = np.exp(log_w)
            return function(w) * stats.gamma.pdf(w, 1 / 1.2, scale=1.2) * w

        return integrate.quad_vec(integrand, -30, 5, epsabs=1e-8)[0]

    def count(w):
        # Over u = t^0.6 the relapses come at the rate w, and the integral is a gamma function.
        rate = 0.3 * w**loading
        return w * rate**-0.4 * special.gammainc(0.4, rate * TIMES**1.5) * special.gamma(1.4)

    fit = joint_fit(joint, loading)
    alive = over_frailty(lambda w: np.exp(-0.3 * w**loading * TIMES**1.5))
    assert means(fit.predict(NEW, TIMES, "state")) == pytest.approx(
        np.array([alive, 1 - alive]), abs=1e-4
    )
    assert means(fit.predict(NEW, TIMES))[0] == pytest.approx(alive, abs=1e-4)
    assert means(fit.predict(NEW, TIMES, "recurrences"))[0] == pytest.approx(
        over_frailty(count), rel=2e-4
    )


def test_a_history_of_recurrences_agrees_with_importance_sampling(joint):
    fit, rng = joint_fit(joint, 1.6), np.random.default_rng(1)
    w, risk = rng.gamma(1 / 1.2, 1.2, COUNT), np.exp(0.4)
    # Cut at 0.8, subject a has had two relapses, and has had x = 1 since 0.3.
    relapse, death = (0.3**k + risk * (0.8**k - 0.3**k) for k in (0.6, 1.5))
    weights = w**2 * np.exp(-w * relapse - 0.3 * w**1.6 * death)
    dies = 0.8 + waits(rng, 0.3 * risk * w**1.6, 1.5, 0.8)
    counts = rng.poisson(w * risk * (np.minimum(dies, TIMES[:, None]) ** 0.6 - 0.8**0.6))

    asked = {"history": RECURRENT[:6], "given": 0.8}
    table = fit.predict(None, TIMES, "cumulative_incidence", outcome="death", **asked)
    assert table[["row", "given"]].drop_duplicates().to_numpy().tolist() == [["a", 0.8], ["b", 0.8]]
    assert_simulated(means(table)[0], dies <= TIMES[:, None], weights)
    assert_simulated(means(fit.predict(None, TIMES, "recurrences", **asked))[0], counts, weights)
    lower = fit.predict(NEW, TIMES, "cumulative_incidence", outcome="death", **asked)
    assert np.all(means(lower)[0] < means(table)[0])
    assert means(lower)[1] == pytest.approx(means(table)[1])


def test_a_known_cluster_is_conditioned_on_all_its_outcomes(joint):
    fit, rng = joint_fit(joint, 1.6), np.random.default_rng(2)
    w, risk = rng.gamma(1 / 1.2, 1.2, COUNT), np.exp(0.4)
    weights = w**1.6 * np.exp(-risk * (w * 0.7**0.6 + 0.3 * w**1.6 * 0.7**1.5))
    table = fit.predict(NEW | {"id": "c"}, TIMES, frailty="cluster")
    assert_simulated(means(table)[0], waits(rng, 0.3 * w**1.6, 1.5) > TIMES[:, None], weights)
    frailties = fit.frailties().set_index("cluster")
    assert_simulated(frailties.loc["c", "mean"], w[None], weights)
    assert frailties.loc["a", ["events", "events[relapse]", "events[death]"]].tolist() == [4, 3, 1]


def test_competing_risks_under_a_stable_frailty_have_closed_forms():
    formula = "Competing(stop, cause) ~ x + cluster(id)"
    model = jf.Model(formula, WELL, frailty="positive_stable", priors={"2.loading": 1})
    (index,) = model._model.frailty.parameters
    fit = fit_at(model, weibull(**{"1": (0.6, 1.4), "2": (0.2, 1.4)}) | {f"frailty.{index}": 0.6})
    lost = (0.8 * TIMES**1.4) ** 0.6
    shares = np.array([[0.75], [0.25]])
    table = fit.predict(NEW, TIMES, "cumulative_incidence")
    assert table["outcome"].unique().tolist() == ["1", "2"]
    assert means(table) == pytest.approx(-shares * np.expm1(-lost)[None], abs=1e-9)
    assert means(fit.predict(NEW, TIMES, "hazard")) == pytest.approx(
        shares * (0.84 * lost / TIMES)[None]
    )
    median = fit.predict(NEW, 0.5, "quantile")["mean"].item()
    assert (0.8 * median**1.4) ** 0.6 == pytest.approx(np.log(2))
    # Survivors to `given` come more from the row of low risk.
    both = np.exp(-np.append(0.8**0.6, lost)[None] * np.exp([[0.0], [0.24]])).mean(axis=0)
    table = fit.predict({"x": [0.0, 1.0]}, TIMES, "cumulative_incidence", given=1, average=True)
    assert means(table) == pytest.approx(shares * (1 - both[1:] / both[0])[None], abs=1e-9)


def test_semi_markov_illness_and_death_agree_with_simulation(illness):
    rng, times = np.random.default_rng(3), TIMES[:, None]
    w = rng.gamma(1 / 0.8, 0.8, COUNT)
    falls, dies = waits(rng, 0.6 * w, 0.7), waits(rng, 0.2 * w, 1.6)
    is_ill = falls < dies
    dies = np.where(is_ill, falls + waits(rng, 0.9 * w, 0.5), dies)

    states = means(illness.predict(NEW, TIMES, "state"))
    assert_simulated(states[1], is_ill & (falls <= times) & (dies > times))
    assert_simulated(states[2], dies <= times)
    incidences = means(illness.predict(NEW, TIMES, "cumulative_incidence"))
    assert states[0] + incidences[0] + incidences[1] == pytest.approx(1, abs=1e-12)
    assert incidences[1] + incidences[2] == pytest.approx(states[2], abs=1e-12)
    assert_simulated(
        means(illness.predict(NEW, TIMES, "restricted_mean"))[0], np.minimum(dies, times)
    )

    # Ill at 0.9, since a time that is not known.
    kept = dies[is_ill & (falls <= 0.9) & (dies > 0.9)]
    assert_simulated(means(illness.predict(NEW, TIMES, given=0.9, state="ill"))[0], kept > times)
    # Ill at 0.9, since 0.4.
    weights = w * np.exp(-w * (0.6 * 0.4**0.7 + 0.2 * 0.4**1.6))
    dies = 0.4 + waits(rng, 0.9 * w, 0.5)
    history = {"illness": WELL[:1], "death": WELL[:1], "later": ILL[:1]}
    table = illness.predict(None, TIMES, history=history)
    assert table["given"].unique() == [0.9]
    assert_simulated(means(table)[0], dies > times, weights * (dies > 0.9))


def test_a_restarting_clock_counts_renewals_from_a_history():
    model = jf.Model("Gaps(start, stop, relapse) ~ x + cluster(id)", RECURRENT)
    fit, rng = fit_at(model, weibull(0.5, only=(1.0, 1.8))), np.random.default_rng(4)
    w = rng.gamma(2.0, 0.5, COUNT)
    # Subject b had a relapse after a gap of 0.5, and has since gone 0.5 without.
    weights, clock = w * np.exp(-2 * w * 0.5**1.8), 1 + waits(rng, w, 1.8, 0.5)
    first, counts = clock.copy(), np.zeros((len(TIMES), COUNT))
    while clock.min() <= TIMES[-1]:
        counts += clock <= TIMES[:, None]
        clock += waits(rng, w, 1.8)
    for kind, values in {"recurrences": counts, "survival": first > TIMES[:, None]}.items():
        table = fit.predict(None, TIMES, kind, history=RECURRENT[4:6])
        assert_simulated(means(table)[0], values, weights)


@pytest.mark.parametrize(
    ("asked", "error", "words"),
    [
        ({"outcome": "relapse"}, ModelError, "compete with 'relapse'.*cumulative_incidence"),
        ({"outcome": "deth"}, ModelError, "no outcome 'deth'.*death"),
        ({"kind": "recurrences", "outcome": "death"}, ModelError, "'death' does not recur"),
        ({"state": "death"}, ModelError, "nothing to predict"),
        ({"history": RECURRENT}, DataError, "a, c already reached the final state 'death'"),
        ({"history": RECURRENT[4:6], "given": 1.2}, DataError, "b ends before given=1.2"),
        (
            {"history": RECURRENT[4:6], "times": 0.5},
            ModelError,
            "before the end of the history of b",
        ),
        ({"history": RECURRENT[4:6], "frailty": "cluster"}, ModelError, "put them in the history"),
        ({"history": RECURRENT[4:6], "state": "alive"}, ModelError, "leave state= out"),
    ],
)
def test_what_is_not_defined_is_refused(joint, asked, error, words):
    with pytest.raises(error, match=words):
        joint_fit(joint, 1.6).predict(NEW, **{"times": 2.0} | asked)


def test_a_hazard_on_a_clock_of_unknown_start_and_pairs_are_refused(illness):
    with pytest.raises(ModelError, match="state='ill'"):
        illness.predict(NEW, TIMES, "hazard", outcome="later")
    with pytest.raises(ModelError, match="joint_survival is for a model of one outcome"):
        illness.joint_survival(NEW, TIMES)


def test_an_unseen_cluster_draws_one_warning(joint):
    with pytest.warns(JfrailWarning, match="has not seen") as caught:
        joint_fit(joint, 1.6).predict(NEW | {"id": "z"}, TIMES, frailty="cluster")
    assert len(caught) == 1


def test_a_count_whose_mean_lies_beyond_the_nodes_is_warned_of():
    rows = RECURRENT.assign(death=RECURRENT["relapse"])
    formulas = {name: f"Surv(start, stop, {name}) ~ x + cluster(id)" for name in COLUMNS[-2:]}
    model = jf.Model(formulas, rows, priors={"death.loading": "Normal(0, 1)"})

    def counts(loading):
        params = weibull(1.0, relapse=(1.0, 1.0), death=(1.0, 1.0)) | {"death.loading": loading}
        return means(fit_at(model, params).predict(NEW, TIMES, "recurrences", outcome="death"))[0]

    with warnings.catch_warnings(action="error", category=JfrailWarning):
        np.testing.assert_allclose(counts(-0.5), TIMES * special.gamma(0.5), rtol=1e-3)
    for loading in (-0.9, -1.2):
        with pytest.warns(JfrailWarning, match="no mean or almost none"):
            counts(loading)
