"""Several outcomes and gap times in the pure interface, against the host and the likelihood."""

import functools

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
from frailty.programs import quick_jit

import jfrail as jf
from jfrail.core.errors import ModelError

pytestmark = [
    pytest.mark.usefixtures("float64"),
    pytest.mark.filterwarnings("ignore::jfrail.JfrailWarning"),
]
KEY = jax.random.key(0)
ID = np.arange(60)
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
        {"again": "Surv(start, stop, e)" + RIGHT, "death": DEATH},
        ROWS,
        {"terminal": "death"},
    ),
    "gaps": ("Gaps(start, stop, e)" + RIGHT, ROWS, {}),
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


def events(data):
    outcomes = data.values() if hasattr(data, "values") else [data]
    return jnp.stack([own.event.sum() for own in outcomes])


@pytest.mark.parametrize("name", MODELS)
def test_simulated_data_have_the_hosts_events_and_a_score_of_mean_zero(name):
    model, pure, data, params = made(name)
    np.testing.assert_allclose(
        pure.log_likelihood(params, data), model.log_likelihood(params), 1e-9
    )

    def replicate(key):
        # The score is centred even where a row overflows, as many do here.
        few, enough = (pure.simulate(key, params, data, max_events=most) for most in (1, 30))
        score = jax.grad(lambda at: pure.log_likelihood(at, few).sum())(params)
        return jnp.hstack(jax.tree.leaves(score)), events(enough), few.overflow, enough.overflow

    scores, counts, tight, ample = quick_jit(jax.vmap(replicate))(jax.random.split(KEY, 200))
    assert np.all(np.abs(scores.mean(axis=0)) < 4 * scores.std(axis=0) / np.sqrt(200))
    assert tight.any() == (name != "illness") and not ample.any()
    tables = [model.simulate(params, seed) for seed in range(30)]
    hosts = np.array(
        [
            [own.e.sum() for own in t.values()]
            if name == "illness"
            else [t.e.sum(), t.d.sum()][: counts.shape[1]]
            for t in tables
        ]
    )
    error = counts.std(axis=0) * np.sqrt(1 / 200 + 1 / 30)
    assert np.all(np.abs(counts.mean(axis=0) - hosts.mean(axis=0)) < 4 * error)


def test_one_outcomes_columns_are_replaced():
    model, pure, data, params = made("death")
    doubled = data.replace("death", offset=np.full(len(ROWS), np.log(2)))
    expected = model.log_likelihood(params | {"death.baseline.rate": 0.8})
    np.testing.assert_allclose(pure.log_likelihood(params, doubled), expected, 1e-9)
    with pytest.raises(ModelError, match="Name the outcome first"):
        data.replace(offset=0)
    with pytest.raises(ModelError, match="other outcomes"):
        pure.log_likelihood(params, data["death"])
    with pytest.raises(ModelError, match="a dict that gives an outcome"):
        pure.simulate(KEY, params, data, censoring=np.ones(len(ROWS)), max_events=1)


def test_a_subjects_censoring_ends_all_its_outcomes_on_the_calendar():
    _, pure, data, params = made("illness")
    ends = 0.5 + ID / 30
    new = pure.simulate(KEY, params, data, censoring={"ill": ends})
    after, ill = new["after"], np.asarray(new["ill"].event > 0)
    order = np.argsort(after.cluster)
    origin, stop, event = (np.asarray(x)[order] for x in (after.origin, after.stop, after.event))
    assert not after.start.any() and ((stop > 0) == ill).all()
    np.testing.assert_allclose(origin[ill], np.asarray(new["ill"].stop)[ill])
    np.testing.assert_allclose((origin + stop)[ill & (event == 0)], ends[ill & (event == 0)])
