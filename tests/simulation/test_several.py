"""Events that compete, against closed forms and against the likelihood, whose score has mean 0."""

import jax
import numpy as np
import pandas as pd
import pytest
from scipy import integrate, stats

import jfrail as jf
from jfrail.core.errors import DataError, ModelError
from jfrail.density.evaluate import to_centred
from jfrail.simulation.simulator import simulator_of

pytestmark = pytest.mark.filterwarnings("ignore::jfrail.JfrailWarning")
N = 4000
ID = np.arange(N)
X = ID % 2
ILLNESS = {"ill": ("well", "ill"), "die": ("well", "dead"), "after": ("ill", "dead")}
RATES = {"ill": 0.5, "die": 0.2, "after": 0.7}


def near(values, expected):
    values = np.asarray(values, float)
    assert abs(values.mean() - expected) < 4 * values.std() / np.sqrt(len(values))


def params_of(rates, shape=1.0, coef=0.0, variance=0.5):
    own = {"coef": [coef], "baseline.shape": shape}
    params = {f"{name}.{key}": value for name in rates for key, value in own.items()}
    params |= {f"{name}.baseline.rate": rate for name, rate in rates.items()}
    return params | {"frailty.variance": variance}


def recurrences(response="Surv", more="", entry=0.0, **options):
    """Most subjects die early, so a simulation that kept their follow-up would see too little."""
    first = pd.DataFrame({"id": ID, "x": X, "start": entry, "stop": entry + 0.1, "e": 1, "d": 0})
    second = first.assign(start=entry + 0.1, stop=entry + 0.2 + ID / N, e=0, d=(ID % 5 > 0) * 1)
    formulas = {
        "again": f"{response}(start, stop, e) ~ x + cluster(id){more}",
        "death": f"Surv(start, stop, d) ~ x + cluster(id){more}",
    }
    table = pd.concat([first, second], ignore_index=True).assign(
        t0=entry, centre=lambda t: t.id // 4
    )
    return lambda data=table: jf.Model(formulas, data, terminal="death", **options)


def illness_tables():
    well = pd.DataFrame({"id": ID, "x": X, "start": 0.0, "stop": 1 + ID / N})
    after = well[ID % 3 == 0].assign(start=lambda t: t.stop, stop=3.0, e=lambda t: t.id % 4 // 2)
    return {
        "ill": well.assign(e=(ID % 3 == 0) * 1),
        "die": well.assign(e=(ID % 3 == 1) * 1),
        "after": after,
    }


def illness(data, after="Surv(start, stop, e) ~ x"):
    formulas = dict.fromkeys(ILLNESS, "Surv(start, stop, e) ~ x") | {"after": after}
    return jf.Model(
        {k: f"{v} + cluster(id)" for k, v in formulas.items()}, data, transitions=ILLNESS
    )


def over_gamma(function, variance=0.5):
    law = stats.gamma(1 / variance, scale=variance)
    return integrate.quad(lambda w: function(w) * law.pdf(w), 0, 40)[0]


def assert_score_is_centred(model, params):
    """By central differences, in every parameter."""
    for key, value in params.items():
        up, down = (model.log_likelihood(params | {key: np.add(value, h)}) for h in (1e-4, -1e-4))
        near(up - down, 0)


def test_recurrences_stop_at_death_and_the_old_deaths_do_not_matter():
    params = params_of({"again": 1.0, "death": 0.3}) | {"death.loading": 1.5}
    table = recurrences()().simulate(params, censoring=3, frailties=True)
    by = table.groupby("id")
    near(by.d.sum(), over_gamma(lambda w: 1 - np.exp(-0.9 * w**1.5)))
    near(by.e.sum(), over_gamma(lambda w: -np.expm1(-0.9 * w**1.5) / (0.3 * w**0.5)))
    near(by.e.sum() - by.true_frailty.first() * by.stop.max(), 0)
    assert ((by.stop.max() == 3) == (by.d.last() == 0)).all()
    assert (by.size() == by.e.sum() + 1).all()


@pytest.mark.parametrize("response", ["Surv", "Gaps"])
def test_the_score_has_mean_zero(response):
    make = recurrences(response)
    params = params_of({"again": 0.8, "death": 0.2}, 1.4, 0.5) | {"death.loading": -0.7}
    assert_score_is_centred(make(make().simulate(params, censoring="Uniform(1, 3)")), params)


def test_the_frailty_is_selected_by_all_that_was_survived():
    params = params_of({"again": 0.3, "death": 0.4}) | {"death.loading": 2.0}
    model = recurrences(more=" + entry(t0, id)", entry=2.0)()
    w = model.simulate(params, censoring=3, frailties=True).groupby("id").true_frailty.first()

    def survived(w):
        return np.exp(-0.6 * w - 0.8 * w**2)

    near(w, over_gamma(lambda w: w * survived(w)) / over_gamma(survived))


def test_outcomes_share_their_normal_effects():
    model = recurrences(more=" + (1 | centre)", priors={"death.loading": 0})()
    params = params_of({"again": 1.0, "death": 0.3}) | {"effects.centre.sd": [1.0]}
    table = model.simulate(params, censoring=3, frailties=True)
    exposure = np.exp(table.true_effect_centre) * (table.stop - table.start)
    for excess in (table.e - table.true_frailty * exposure, table.d - 0.3 * exposure):
        near((excess * np.sign(table.true_effect_centre)).groupby(table.id).sum(), 0)


def test_anyone_may_fall_ill_and_censoring_rate_is_the_share_left_alive():
    model, params = illness(illness_tables()), params_of(RATES)
    new = model.simulate(params, censoring=2)
    assert set(new["after"].id) == set(new["ill"].query("e == 1").id)
    assert (new["after"].x == new["after"].id % 2).all()
    is_ill = np.isin(ID, new["after"].query("e == 0").id)
    near(is_ill, over_gamma(lambda w: 0.5 * w * 2 * np.exp(-1.4 * w)))
    near(new["die"].e, 0.2 / 0.7 * (1 - (1 + 0.5 * 1.4) ** -2))
    new = model.simulate(params, censoring_rate=0.4)
    near(np.isin(ID, pd.concat([new["die"], new["after"]]).query("e == 1").id), 0.6)


@pytest.mark.parametrize("response", ["Surv", "Gaps"])
def test_a_design_is_its_table_and_suits_the_likelihood(response):
    after = f"{response}(start, stop, e) ~ x"
    bound, params = illness(illness_tables(), after)._model, params_of(RATES, 1.6, 0.5)
    simulator, centred = simulator_of(bound, censoring=2), to_centred(bound, params)
    design = simulator.design(centred, np.random.default_rng(0))
    model = illness(simulator.table(centred, np.random.default_rng(0)), after)
    for name, read in model._model.design.outcomes.items():
        own = design.outcomes[name]
        jax.tree.map(
            np.testing.assert_allclose,
            *(
                [
                    x.outcome.start,
                    x.outcome.stop,
                    x.outcome.events,
                    x.covariates.x,
                    x.covariates.cluster,
                ]
                for x in (own, read)
            ),
        )
        np.testing.assert_array_equal(design.subjects[name], own.covariates.cluster)
    assert_score_is_centred(model, params)


def test_a_covariate_of_the_ill_alone_is_refused_with_a_remedy():
    tables = illness_tables()
    tables["after"] = tables["after"].assign(grade=lambda t: t.id % 5)
    formula = "Surv(start, stop, e) ~ grade"
    with pytest.raises(DataError, match="no column 'grade'"):
        illness(tables, formula).simulate(params_of(RATES))
    tables["ill"] = tables["ill"].assign(grade=ID % 5)
    new = illness(tables, formula).simulate(params_of(RATES))["after"]
    assert (new.grade == new.id % 5).all()
    with pytest.raises(ModelError, match=r"jf.Model\(subject='x'\)"):
        illness(tables, formula).simulate(params_of(RATES), subject="x")


def test_gaps_renew_across_a_change_of_covariates():
    """Each gap's cumulative hazard is exponential, so events less that hazard have mean 0."""
    rows = [(0.0, 0.5, 1, 0), (0.5, 1.0, 1, 0), (1.0, 1.5, 0, 0), (1.5, 3.0, 0, 1)]
    table = pd.DataFrame(rows * N, columns=["start", "stop", "e", "x"]).assign(id=ID.repeat(4))
    params = {"coef": [0.7], "baseline.rate": 0.8, "baseline.shape": 2.0, "frailty.variance": 0.5}
    new = jf.Model("Gaps(start, stop, e) ~ x + cluster(id)", table).simulate(params, frailties=True)
    assert (new.x == (new.start >= 1.5)).all()
    last = (new.stop * new.e).groupby(new.id).cummax().groupby(new.id).shift(fill_value=0)
    hazard = 0.8 * ((new.stop - last) ** 2 - (new.start - last) ** 2) * np.exp(0.7 * new.x)
    for weight in (new.x, 1 - new.x):
        near((weight * (new.e - new.true_frailty * hazard)).groupby(new.id).sum(), 0)


def test_one_row_a_subject_holds_the_whole_history_even_of_one_who_begins_ill():
    begins_ill, is_ill = ID % 4 == 3, ID % 4 >= 2
    left = np.where(begins_ill, 0, 1 + ID / N)
    table = pd.DataFrame({"id": ID, "x": ID // 4 % 2, "left": left, "first": ID % 4 * ~begins_ill})
    table = table.assign(start=left + 0.5 * begins_ill, stop=left + is_ill, e=is_ill & (ID % 3 > 0))
    responses = ["left, first == 2", "left, first == 1", "start, stop, e"]
    formulas = {k: f"Surv({v}) ~ x + cluster(id)" for k, v in zip(ILLNESS, responses, strict=True)}
    params = params_of(RATES)
    new = jf.Model(formulas, table, transitions=ILLNESS).simulate(params, censoring=2)
    assert (new.left[begins_ill] == 0).all() and (new.start[begins_ill] == 0.5).all()
    near(new.e[begins_ill], 1 - (1 + 0.5 * 0.7 * 1.5) ** -2)
    near(new["first"][~begins_ill] == 2, 0.5 / 0.7 * (1 - (1 + 0.5 * 1.4) ** -2))
    assert ((new.stop > new.start) == (begins_ill | (new["first"] == 2))).all()
