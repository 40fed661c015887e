"""Several outcomes and gap times in the pure interface, against the host and the likelihood."""

import functools

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
from frailty.programs import quick_jit
from scipy import stats

import jfrail as jf
from jfrail.core.errors import ModelError

pytestmark = [
    pytest.mark.usefixtures("float64"),
    pytest.mark.filterwarnings("ignore::jfrail.JfrailWarning"),
]
KEY = jax.random.key(0)
ID = np.arange(60)
ENDS = 0.5 + ID / 30
EARLY = pd.DataFrame({"id": ID, "x": ID % 2, "start": 0.0, "stop": 0.4, "e": 1, "d": 0})
LATE = EARLY.assign(x=ID % 3, start=0.4, stop=0.5 + ID / 40, e=ID % 2, d=ID % 3 // 2)
ROWS = pd.concat([EARLY, LATE], ignore_index=True)
WELL = EARLY.assign(stop=0.5 + ID / 60)
ILLNESS = {"ill": ("well", "ill"), "die": ("well", "dead"), "after": ("ill", "dead")}
TABLES = {
    "ill": WELL.assign(e=(ID % 3 == 0) * 1),
    "die": WELL.assign(e=(ID % 3 == 1) * 1),
    "after": WELL[::3].assign(start=lambda t: t.stop, stop=2.0, e=lambda t: t.id % 4 // 2),
}
RIGHT = " ~ x + cluster(id)"
DEATH = "Surv(start, stop, d)" + RIGHT
MODELS = {
    "death": (
        {"again": "Gaps(start, stop, e)" + RIGHT, "death": DEATH},
        ROWS,
        {"terminal": "death"},
    ),
    "alone": ("Gaps(start, stop, e)" + RIGHT, ROWS, {}),
    "illness": (
        dict.fromkeys(ILLNESS, "Surv(start, stop, e)" + RIGHT)
        | {"after": "Gaps(start, stop, e)" + RIGHT},
        TABLES,
        {"transitions": ILLNESS, "priors": {"die.loading": 1, "after.loading": 1}},
    ),
}


@functools.cache
def made(name):
    formula, table, options = MODELS[name]
    model = jf.Model(formula, table, **options)
    own = {"coef": np.array([0.4]), "baseline.rate": 0.4, "baseline.shape": 1.5}
    prefixes = [""] if isinstance(formula, str) else [f"{name}." for name in formula]
    params = {prefix + key: value for prefix in prefixes for key, value in own.items()}
    params |= {"frailty.variance": 0.4} | ({"death.loading": -0.8} if name == "death" else {})
    return model, *model.to_jax(), params


@functools.cache
def replicates(name):
    """Many data sets, each with its score. Rows often overflow, which must not bias that."""
    _, pure, data, params = made(name)
    censoring = {"ill": ENDS} if name == "illness" else None

    def replicate(key):
        new = pure.simulate(key, params, data, censoring=censoring, max_events=1)
        score = jax.grad(lambda at: pure.log_likelihood(at, new).sum())(params)
        return new, jnp.hstack(jax.tree.leaves(score))

    keys = jax.random.split(KEY, 100)
    return jax.device_get(quick_jit(lambda keys: jax.lax.map(replicate, keys))(keys))


def near(values, expected):
    error = values.std(axis=0) / np.sqrt(len(values))
    assert np.all(np.abs(values.mean(axis=0) - expected) < 4 * error)


@pytest.mark.parametrize("name", MODELS)
def test_the_score_of_simulated_data_has_mean_zero(name):
    new, scores = replicates(name)
    near(scores, 0)
    assert new.overflow.any() == (name != "illness")


def test_death_ends_recurrences_whose_clock_restarts_at_each():
    new = replicates("death")[0]
    again, death = new["again"], new["death"]
    # Each subject has two rows, and each row two pieces.
    stop, origin, event = (
        x.reshape(100, 2, 60, 2).transpose(0, 2, 1, 3).reshape(100, 60, 4)
        for x in (again.origin + again.stop, again.origin, again.event)
    )
    latest = np.maximum.accumulate(stop * event, axis=2)
    np.testing.assert_allclose(origin[..., 1:], latest[..., :-1])
    died = (death.stop * death.event).reshape(100, 2, 60).sum(axis=1)
    assert (latest[..., -1] < np.where(died > 0, died, np.inf)).all()
    # Everyone is followed to the largest time in the table, whatever became of them there.
    end, w = ROWS.stop.max(), stats.gamma(2.5, scale=0.4).ppf(np.linspace(0, 1, 4001)[1::2])
    hazard = 0.4**1.5 * np.exp(0.4 * (ID % 2)) + (end**1.5 - 0.4**1.5) * np.exp(0.4 * (ID % 3))
    near((died == 0).mean(axis=1), np.exp(-0.4 * np.outer(hazard, w**-0.8)).mean())


def test_a_subjects_censoring_ends_all_its_outcomes_on_the_calendar():
    new = replicates("illness")[0]
    after, ill = new["after"], new["ill"].event > 0
    order = np.argsort(after.cluster[0])
    origin, stop, event = (x[:, order] for x in (after.origin, after.stop, after.event))
    assert not after.start.any() and ((stop > 0) == ill).all()
    np.testing.assert_allclose(origin[ill], new["ill"].stop[ill])
    np.testing.assert_allclose((origin + stop - ENDS[None])[ill & (event == 0)], 0, atol=1e-12)
    # The two exits have the same hazard, so each takes half of those who leave.
    hazard = 2 * 0.4 * ENDS**1.5 * np.exp(0.4 * (ID % 2))
    near(ill.mean(axis=1), np.mean(1 - (1 + 0.4 * hazard) ** -2.5) / 2)


def test_one_outcomes_columns_are_replaced():
    model, pure, data, params = made("illness")
    doubled = data.replace("after", offset=np.full(len(ID), np.log(2)))
    expected = model.log_likelihood(params | {"after.baseline.rate": 0.8})
    np.testing.assert_allclose(pure.log_likelihood(params, doubled), expected, 1e-9)
    with pytest.raises(ModelError, match="Name the outcome first"):
        data.replace(offset=0)
    with pytest.raises(ModelError, match="other outcomes"):
        pure.log_likelihood(params, data["after"])
    with pytest.raises(ModelError, match="a dict that gives an outcome"):
        pure.simulate(KEY, params, data, censoring=ENDS)
