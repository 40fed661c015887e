"""The joint likelihood against one written by hand, and against models that must equal it."""

import jax
import numpy as np
import pandas as pd
import pytest
from outcomes import dense
from scipy.special import logsumexp
from support import assert_mean

import jfrail as jf
from jfrail.sampling.mixing import mean_error

pytestmark = pytest.mark.filterwarnings("ignore::jfrail.JfrailWarning")

# Subject 1 dies on the day of a recurrence, 2 has a covariate that changes, and 4 enters late.
ROWS = pd.DataFrame(
    [
        (1, 0.0, 1.0, 1, 0, 1.0, 0.0),
        (1, 1.0, 2.5, 1, 1, 1.0, 0.0),
        (2, 0.0, 0.5, 0, 0, 0.0, 0.0),
        (2, 0.5, 2.0, 1, 0, 1.0, 0.0),
        (2, 2.0, 4.0, 0, 0, 1.0, 0.0),
        (3, 0.0, 3.0, 0, 1, 0.0, 0.0),
        (4, 1.5, 2.0, 1, 0, 0.5, 1.5),
        (4, 2.0, 3.5, 0, 1, 0.5, 1.5),
    ],
    columns=["id", "start", "stop", "event", "death", "x", "enter"],
)
JOINT = {name: f"Surv(start, stop, {name}) ~ x + cluster(id)" for name in ("event", "death")}
COEF, RATE, VARIANCE = {"event": 0.3, "death": -0.12}, {"event": 0.6, "death": 0.2}, 2.5
PARAMS = {"frailty.variance": VARIANCE}
PARAMS |= {f"{name}.coef": [COEF[name]] for name in JOINT}
PARAMS |= {f"{name}.baseline.rate": RATE[name] for name in JOINT}


def by_hand(loading, counted=False, entry=False, additive=False, interval=False):
    """Exponential baselines and gamma frailty."""

    def hazard(name, row, log_w):
        w = np.exp(log_w * (loading if name == "death" else 1))
        if additive and name == "death":
            return np.maximum(RATE[name] * w + COEF[name] * row.x, 0)
        return RATE[name] * w * np.exp(COEF[name] * row.x)

    def entered(rows, log_w):
        first = next(rows.itertuples())
        return -first.enter * hazard("death", first, log_w) if entry and first.enter else 0 * log_w

    def given(rows, log_w):
        total = entered(rows, log_w)
        for row in rows.itertuples():
            for name in JOINT:
                own, length = hazard(name, row, log_w), row.stop - row.start
                if not getattr(row, name):
                    total -= own * length
                elif interval and name == "death":
                    total += np.log(-np.expm1(-own)) - own * (length - 1)
                else:
                    total += np.log(own * (length if counted and name == "event" else 1))
                    total -= own * length
        return total

    zeros = np.log(-COEF["death"] * np.array([0.5, 1]) / RATE["death"]) / (loading or 1)

    def integral(function, rows):
        return dense.log_expectation(
            "gamma", {"variance": VARIANCE}, lambda u: function(rows, u), zeros
        )

    return [integral(given, rows) - integral(entered, rows) for _, rows in ROWS.groupby("id")]


def model_of(loading, formulas=None, data=ROWS, **options):
    prior = loading if loading in (0, 1) else "Normal(0, 2)"
    options = {"baseline": "exponential", "priors": {"death.loading": prior}} | options
    return jf.Model(JOINT | (formulas or {}), data, terminal="death", **options)


VARIANTS = {
    "plain": ({}, {}),
    "counted": ({"event": "Counts(start, stop, event) ~ x + cluster(id)"}, {}),
    "entry": ({"death": JOINT["death"] + " + entry(enter, id)"}, {}),
    "additive": ({}, {"link": {"death": "additive"}}),
}


@pytest.mark.parametrize(
    ("variant", "loadings"),
    [
        *((name, (0.7, -1.5)) for name in VARIANTS),
        *((name, (1,)) for name in ("plain", "entry")),
        ("entry", (0,)),
    ],
)
def test_the_likelihood_is_that_written_by_hand(variant, loadings):
    formulas, options = VARIANTS[variant]
    model = model_of(loadings[0], formulas, **options)
    for loading in loadings:
        expected = by_hand(loading, **({} if variant == "plain" else {variant: True}))
        found = model.log_likelihood(PARAMS | {"death.loading": loading})
        np.testing.assert_allclose(found, expected, atol=1e-6)


@pytest.mark.parametrize("loading", [1, -1.5])
def test_an_interval_beside_exact_times(loading):
    # The death of subject 3 is known only to lie in its last unit of time.
    both = ROWS[ROWS["id"] == 3], ROWS[ROWS["id"] == 2].assign(x=[0, 1, 1])
    deaths = pd.DataFrame({"id": [3, 9], "left": [2.0, 1.0], "right": [3.0, np.inf], "x": [0, 1]})
    formulas = JOINT | {"death": "Interval(left, right) ~ x + cluster(id)"}
    data = {"event": pd.concat(both), "death": deaths}
    model = jf.Model(formulas, data, baseline="exponential", priors={"death.loading": loading})
    found = model.log_likelihood(PARAMS)[1]
    assert found == pytest.approx(by_hand(loading, interval=True)[2], abs=1e-6)


def stacked(table):
    """The same outcomes as one, in strata."""
    each = [
        table.assign(kind=name, status=table[name], z=table["x"] * (name == "death"))
        for name in JOINT
    ]
    return pd.concat(each, ignore_index=True).assign(x=lambda t: t["x"] - t["z"])


@pytest.mark.parametrize(
    ("frailty", "own"),
    [
        ("positive_stable", {"frailty.alpha": 0.6}),
        ("dynamic(knots=[1.2])", {"frailty.variance": 0.8}),
    ],
)
def test_with_loadings_of_one_the_outcomes_are_strata(frailty, own):
    formula = "Surv(start, stop, status) ~ x + z + strata(kind) + cluster(id)"
    one = jf.Model(formula, stacked(ROWS), frailty=frailty, baseline="exponential")
    rest = {"coef": list(COEF.values()), "baseline.rate": [RATE["death"], RATE["event"]]}
    params = {k: v for k, v in PARAMS.items() if k != "frailty.variance"}
    found = model_of(1, frailty=frailty).log_likelihood(params | own)
    np.testing.assert_allclose(found, one.log_likelihood(rest | own), rtol=1e-9)


def test_shared_normal_effects_are_those_of_strata():
    bladder = jf.datasets.load("bladder1").rename(columns={"recurrence": "event", "number": "x"})
    bladder["centre"] = np.where(bladder["recur"] > 1, 0, 4) + bladder["id"] % 4
    formulas = {name: text + " + (1 | centre)" for name, text in JOINT.items()}
    joint = model_of(1, formulas, bladder).mle()
    formula = "Surv(start, stop, status) ~ x + z + strata(kind) + cluster(id) + (1 | centre)"
    one = jf.Model(formula, stacked(bladder), baseline="exponential").mle()
    assert joint.log_likelihood == pytest.approx(one.log_likelihood, abs=1e-4)
    assert "are shared" in repr(joint)
    np.testing.assert_allclose(
        joint.params["effects.centre.sd"], one.params["effects.centre.sd"], 1e-2
    )


def test_maximum_likelihood_gives_the_published_values():
    """From R's frailtypack and survival, and from separate programs in SciPy."""
    colon, terms = jf.datasets.load("colon"), " ~ lev + lev5fu + node4 + cluster(id)"
    formulas = {
        "recurrence": "Surv(rtime, first == 'recurrence')" + terms,
        "death": "Surv(rtime, first == 'death')" + terms,
        "after": "Surv(rtime, time, death_after)" + terms,
    }
    ways = {"recurrence": ("well", "ill"), "death": ("well", "dead"), "after": ("ill", "dead")}
    found = jf.Model(formulas, colon, transitions=ways).mle()
    assert found.log_likelihood == pytest.approx(-7465.8996, abs=1e-3)
    assert found.params["frailty.variance"] == pytest.approx(5.661, abs=1e-3)
    found = jf.Model("Competing(etime, cause) ~ age + male", "mgus2", frailty="none").mle()
    assert found.log_likelihood == pytest.approx(-919.7616 - 4985.8584, abs=1e-3)


@pytest.mark.optimised
def test_change_points_in_both_outcomes_agree_with_weighted_prior_draws(float64):
    priors = {"death.loading": "Normal(0.5, 0.7)", "frailty.variance": 1.0}
    for name in JOINT:
        priors |= {f"{name}.coef": 0.0, f"{name}.baseline.first": "Gamma(2, 4)"}
        priors |= {f"{name}.baseline.step": "LogNormal(0, 1.5)"}
    baseline = jf.baseline.ChangePoint(1, [2.2])
    model = model_of(0.5, baseline=baseline, priors=priors)
    fit, rng, count = model.sample(sampler="hmc"), np.random.default_rng(0), 50_000

    # The default on each count is Poisson(3), cut off at 1. The frailties are drawn too.
    changes, loading = rng.random((2, count)) < 0.75, rng.normal(0.5, 0.7, count)
    first = rng.gamma(2, 1 / 4, (2, count))
    second = first * np.where(changes, rng.lognormal(0, 1.5, (2, count)), 1)
    log_weight, nodes = np.zeros(count), np.linspace(-18, 3.5, 87)[:, None]
    for _, rows in ROWS.groupby("id"):
        terms = nodes - np.exp(nodes)
        early = np.sum(rows["stop"].clip(upper=2.2) - rows["start"].clip(upper=2.2))
        late = np.sum(rows["stop"] - rows["start"]) - early
        for place, (name, log_w) in enumerate([("event", nodes), ("death", loading * nodes)]):
            terms = terms - np.exp(log_w) * (first[place] * early + second[place] * late)
            for stop in rows["stop"][rows[name] == 1]:
                terms += log_w + np.log((first if stop <= 2.2 else second)[place])
        log_weight += logsumexp(terms, axis=0)
    weights = np.exp(log_weight - logsumexp(log_weight))
    keys = ["event.baseline.count", "death.baseline.count", "death.loading"]
    for key, values in zip(keys, [*changes, loading], strict=True):
        mean, draws = weights @ values, fit.draws[key].astype(float)
        row = {"mean": draws.mean(), "mcse": mean_error(draws[None])[0]}
        assert_mean(row, mean, np.linalg.norm(weights * (values - mean)))
    table = fit.change_point_counts().set_index(["outcome", "count"])
    assert table.loc[("death", 1), "probability"] == pytest.approx(fit.draws[keys[1]].mean())
    assert any("barely identify death.loading" in text for text in fit.diagnostics.warnings)


def test_maximum_likelihood_is_not_held_to_the_range_of_a_prior_on_a_loading():
    formula = "Surv(start, stop, recurrence) ~ terminal(death) + cluster(id)"
    wide, narrow = (
        jf.Model(formula, "bladder1", baseline="exponential", priors={"death.loading": prior}).mle()
        for prior in ("Normal(1, 1)", "Uniform(2, 3)")
    )
    assert wide.params["death.loading"] < 2
    assert narrow.params["death.loading"] == pytest.approx(wide.params["death.loading"])


def test_a_prior_goes_to_its_own_group_where_one_name_opens_another():
    rows = ROWS.assign(**{"centre": ROWS["id"] % 2, "centre.death": ROWS["id"] % 2})
    groups = {"event": "centre", "death": "centre.death"}
    formulas = {name: f"{JOINT[name]} + (1 | {group})" for name, group in groups.items()}
    model = jf.Model(formulas, rows, terminal="death", priors={"effects.centre.death.sd": 0.5})
    assert model.priors["effects.centre.death.sd"] == 0.5
    assert "effects.centre.sd" in model.priors


def test_a_loading_that_was_fixed_cannot_be_moved_in_silence(float64):
    model, other = model_of(1), PARAMS | {"death.loading": 0.5}
    with pytest.raises(jf.ModelError, match="loading at 1"):
        model.log_likelihood(other)
    assert np.isnan(jax.jit(model.log_likelihood)(jax.tree.map(np.asarray, other))).all()


@pytest.mark.parametrize(
    ("options", "words"),
    [
        ({"frailty": "positive_stable", "priors": {}}, "priors={'death.loading': 1}"),
        ({"frailty": "none"}, "nothing to act on"),
        ({"priors": {"event.loading": 2}}, "first outcome sets the scale"),
        ({"link": jf.BoxCox(1.0, "truncate")}, "constraint='clip'"),
    ],
)
def test_a_loading_that_cannot_be_is_refused(options, words):
    with pytest.raises(jf.ModelError) as raised:
        model_of(0.5, **options)
    assert words in str(raised.value)
