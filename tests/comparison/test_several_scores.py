"""Scores of several outcomes, against formulas for constant hazards and a gamma frailty."""

import numpy as np
import pandas as pd
import pytest
from comparison.comparison_fits import fit_at
from scipy import special

import jfrail as jf
from jfrail.posterior.comparison.level_units import units_of

pytestmark = pytest.mark.filterwarnings("ignore::jfrail.JfrailWarning")

DATA = pd.DataFrame(
    {
        "id": list("aaabccdee"),
        "centre": list("nnnnsssww"),
        "start": [0, 0.1, 0.7, 0, 0, 0.3, 0, 0, 1.1],
        "stop": [0.1, 0.7, 1.9, 0.8, 0.3, 2.3, 1.4, 1.1, 1.2],
        "event": [1, 1, 0, 0, 1, 0, 0, 1, 0],
        "death": [0, 0, 1, 1, 0, 0, 0, 0, 1],
    }
)
FORMULAS = {
    "relapse": "Surv(start, stop, event) ~ cluster(id)",
    "death": "Surv(start, stop, death) ~ cluster(id)",
}
RATES = {"relapse.baseline.rate": 0.7, "death.baseline.rate": 0.4}
VARIANCE = {"frailty.variance": 0.5}
TOTALS = DATA.assign(time=DATA.stop - DATA.start).groupby("id")[["event", "death", "time"]].sum()


def log_moment(events, load):
    """Of a gamma frailty with variance 1/2."""
    return special.gammaln(2 + events) + 2 * np.log(2) - (2 + events) * np.log(2 + load)


def fit_of(formula, params, data=DATA, **options):
    return fit_at(jf.Model(formula, data, baseline="exponential", **options), [params], repeat=4)


def joint(loading, formulas=FORMULAS, params=RATES, data=DATA):
    priors = {"death.loading": loading}
    return fit_of(formulas, params | VARIANCE, data, terminal="death", priors=priors)


def alone(name, data=DATA):
    params = {"baseline.rate": RATES[f"{name}.baseline.rate"]} | VARIANCE
    return fit_of(FORMULAS[name], params, data)


def test_joint_and_independent_models_are_ranked_by_whole_clusters():
    event, death, time = TOTALS.to_numpy().T
    rates = event * np.log(0.7) + death * np.log(0.4)
    expected = {
        "joint": rates + log_moment(event + death, 1.1 * time),
        "unloaded": rates + log_moment(event, 0.7 * time) - 0.4 * time,
        "separate": rates + log_moment(event, 0.7 * time) + log_moment(death, 0.4 * time),
    }
    # The deaths come first here, in one row a subject, and in another order.
    last = DATA.groupby("id").tail(1).assign(start=0.0)[::-1]
    separate = [alone("death", last), alone("relapse")]
    fits = {"joint": joint(1), "unloaded": joint(0), "separate": separate}
    np.testing.assert_allclose(fits["joint"].loo()["elpd_loo"], expected["joint"])
    table = jf.compare(fits)
    for name, values in expected.items():
        difference = values - expected[table.index[0]]
        assert table.loc[name, "elpd_loo"] == pytest.approx(values.sum())
        assert table.loc[name, "se_diff"] == pytest.approx(5**0.5 * difference.std(ddof=1))


def test_fits_of_other_outcomes_are_refused():
    fit = joint(1)
    with pytest.raises(jf.DataError, match=r"one has 2 \(relapse, death\) and the other 1"):
        jf.compare({"joint": fit, "relapses": alone("relapse")})
    with pytest.raises(jf.DataError, match=r"outcome 'death'.*event times differ"):
        jf.compare({"joint": fit, "twice": [alone("relapse")] * 2})
    swapped = DATA.assign(id=DATA.id.replace({"b": "d", "d": "b"}))
    with pytest.raises(jf.DataError, match="different clusters"):
        jf.compare({"joint": fit, "crossed": [alone("relapse"), alone("death", swapped)]})
    with pytest.raises(jf.ModelError, match="unit='row' is for a model of one outcome"):
        fit.loo(unit="row")
    with pytest.raises(jf.ModelError, match="predictive_loss is not defined for several"):
        fit.predictive_loss(1.0)


def test_gaps_are_the_same_events_on_another_clock():
    """With a constant hazard the clock makes no difference."""
    gaps = fit_of("Gaps(start, stop, event) ~ cluster(id)", {"baseline.rate": 0.7} | VARIANCE)
    table = jf.compare({"total": alone("relapse"), "gaps": gaps})
    np.testing.assert_allclose(table[["elpd_diff", "se_diff"]], 0, atol=1e-12)
    with pytest.raises(jf.ModelError, match="not defined for a Gaps outcome"):
        gaps.predictive_coverage()


def test_a_cluster_that_never_fell_ill_is_scored_alone():
    first = DATA.groupby("id").head(1)
    ill = DATA[DATA.start > 0].groupby("id", as_index=False).last()
    formulas = FORMULAS | {"later": FORMULAS["death"]}
    data = {"relapse": first, "death": first, "later": ill.assign(start=[0.1, 0.3, 1.1])}
    states = {"relapse": ("well", "ill"), "death": ("well", "dead"), "later": ("ill", "dead")}
    params = RATES | VARIANCE | {"later.baseline.rate": 2.0}
    posterior = fit_of(formulas, params, data, transitions=states)._posterior
    units = units_of(posterior.model, "cluster")
    found = units.log_likelihood(np.array([1]), posterior.pooled)
    np.testing.assert_allclose(found, np.full((1, 4), np.log(0.4) + log_moment(1, 1.1 * 0.8)))
    rest = units.without(0).design.outcomes
    assert [sorted(own.table.id) for own in rest.values()] == [[*"bcde"], [*"bcde"], [*"ce"]]


def test_a_new_centre_takes_along_the_outcome_that_does_not_name_it():
    formulas = FORMULAS | {"death": FORMULAS["death"] + " + (1 | centre)"}
    effects = {"effects.centre.sd": [0.6], "effects.centre.values": [0.3, -0.2, 0.5]}
    found = joint(1, formulas, RATES | effects).loo(unit="centre")["elpd_loo"]
    effect = np.linspace(-5, 5, 2001)
    event, death, time = TOTALS.to_numpy().T[..., None]
    rates = event * np.log(0.7) + death * (np.log(0.4) + effect)
    given = rates + log_moment(event + death, (0.7 + 0.4 * np.exp(effect)) * time)
    by_centre = pd.DataFrame(given).groupby(list("nnssw")).sum()
    weights = special.softmax(-((effect / 0.6) ** 2) / 2)
    np.testing.assert_allclose(found, np.log(np.exp(by_centre) @ weights), atol=1e-6)
