"""The density of a model with normal effects, and the coordinates in which it is sampled."""

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
from scipy import signal, special, stats
from support import Z, assert_mean

import jfrail as jf
from jfrail.core.parts import Prior
from jfrail.density.parameters.correlation import Lkj
from jfrail.density.transport import warp

pytestmark = pytest.mark.filterwarnings("ignore::jfrail.JfrailWarning")

EDGES = [(0, 1), (1, 2), (2, 3), (4, 4)]
MATRIX = pd.DataFrame([[2, 1, 0], [1, 1, 0], [0, 0, 0.5]], list("pqr"), list("pqr"))
FORMULA = (
    "Surv(time, status) ~ x + (1 + x + w | a) + (1 + x || a:b) + (1 | a:b:c) + (1 | region) "
    "+ (1 + w | kin) + cluster(id)"
)
STRUCTURES = {"region": jf.effects.Spatial(EDGES), "kin": jf.effects.Correlated(MATRIX)}


@pytest.fixture(scope="module")
def table():
    rng, row = np.random.default_rng(0), np.arange(48)
    groups = {"a": row // 16, "b": row // 8 % 2, "c": row // 4 % 2, "id": row // 2}
    return pd.DataFrame(groups).assign(
        region=rng.choice([0, 1, 2, 4], 48),
        kin=rng.choice(list("pqr"), 48),
        x=rng.normal(size=48),
        w=rng.normal(size=48),
        time=rng.exponential(size=48),
        status=rng.integers(0, 2, 48),
    )


@pytest.fixture(scope="module")
def model(table):
    return jf.Model(FORMULA, table, effects=STRUCTURES)


def test_the_likelihood_is_that_worked_by_hand(model, table, float64):
    pure, data = model.to_jax()
    position = np.random.default_rng(1).normal(0, 0.5, pure.dimension)
    params = jax.device_get(pure.constrain(position))
    np.testing.assert_allclose(pure.unconstrain(params), position, atol=1e-9)
    a, b, c, x, w = (table[name].to_numpy() for name in "abcxw")
    places = {
        "a": (a, [1 + 0 * x, x, w]),
        "a:b": (2 * a + b, [1 + 0 * x, x]),
        "a:b:c": (4 * a + 2 * b + c, [1 + 0 * x]),
        "region": (table["region"].replace(4, 3), [1 + 0 * x]),
        "kin": (table["kin"].map("pqr".index), [1 + 0 * x, w]),
    }
    eta = x * params["coef"] + sum(
        np.sum(params[f"effects.{group}.values"][level] * np.transpose(z), axis=1)
        for group, (level, z) in places.items()
    )
    rate, shape, v = (params[k] for k in ("baseline.rate", "baseline.shape", "frailty.variance"))
    time, status = table["time"], table["status"]
    s, d, events = (
        np.bincount(table["id"], values)
        for values in (
            rate * time**shape * np.exp(eta),
            status,
            status * (np.log(rate * shape * time ** (shape - 1)) + eta),
        )
    )
    expected = events + np.log(special.poch(1 / v, d) * v**d) - (1 / v + d) * np.log1p(v * s)
    np.testing.assert_allclose(model.log_likelihood(params), expected, rtol=1e-10)
    total = pure.logdensity(position, data) - pure.log_prior(position)
    assert total == pytest.approx(expected.sum(), rel=1e-10)
    with pytest.raises(jf.ModelError, match=r"lacks effects\.a\.values"):
        model.log_likelihood({k: v for k, v in params.items() if not k.endswith("values")})


def test_a_slope_follows_its_covariate(table, float64):
    model, other = (
        jf.Model("Surv(time, status) ~ w + x + (x | a)", t) for t in (table, table.eval("x = -x"))
    )
    np.testing.assert_array_equal(
        model.to_jax()[1].replace(x=other.to_jax()[1].x).z, np.c_[np.ones(48), -table["x"]]
    )
    data = jf.Model("Surv(time, status) ~ x + (I(x^2) | a)", table).to_jax()[1]
    with pytest.raises(jf.ModelError, match="Replace z in the same call"):
        data.replace(x=-data.x)


def test_the_effects_have_the_stated_covariance(model, float64):
    pure = model.to_jax()[0]
    position = np.random.default_rng(2).normal(0, 0.5, pure.dimension)
    params, first = pure.constrain(position), model._bound.parameter_map.size
    slopes = jax.jit(jax.jacfwd(pure.constrain))(position)

    path = np.diag([1.0, 2, 2, 1]) - np.eye(4, k=1) - np.eye(4, k=-1)
    icar = np.eye(5)
    icar[:4, :4] = np.linalg.pinv(path) / stats.gmean(np.diag(np.linalg.pinv(path)))
    share, order = float(params["effects.region.spatial_share"]), [0, 1, 2, 4, 3]
    bym2 = (share * icar + (1 - share) * np.eye(5))[order][:, order]
    for group, among in {"a": np.eye(3), "a:b": np.eye(6), "region": bym2, "kin": MATRIX}.items():
        sd = params[f"effects.{group}.sd"]
        lower = np.zeros((len(sd), len(sd)))
        lower[np.tril_indices(len(sd), -1)] = params.get(f"effects.{group}.correlation", 0)
        within = (lower + lower.T + np.eye(len(sd))) * np.outer(sd, sd)
        root = slopes[f"effects.{group}.values"].reshape(-1, pure.dimension)[:, first:]
        np.testing.assert_allclose(root @ root.T, np.kron(among, within), atol=1e-12)


def test_any_transport_leaves_the_posterior_as_it_is(model, float64):
    """Against the plain density and a Jacobian by differences, at a transport that fits nothing."""
    rng, bound = np.random.default_rng(3), model._bound
    blank, parameters = bound.target.blank_transport(), bound.parameters
    random = jax.tree.map(lambda leaf: 0.02 * rng.normal(size=leaf.shape), blank)
    quantiles = np.cumsum(rng.uniform(0.3, 1.2, blank.warp.quantiles.shape), axis=1) - 3
    bent = warp.Warp(random.warp.centre, np.exp(random.warp.scale), quantiles)
    random.shear[:, list(bound.target.of_effects)] = 0
    kin = bound.effects.terms[-1]
    axes = (*blank.axes[:-1], kin.basis.scaled(kin.scale({})).axes)
    target = bound.target.through(random._replace(axes=axes, warp=bent))
    target, parameters = jax.tree.map(jnp.asarray, (target, parameters))

    @jax.jit
    def both(position):
        others, values, _ = target.untransported(position)
        params = parameters.map.forward(others)[0] | target.holding(values).held
        plain = jnp.concatenate([others, *parameters.effects.to_scores(params)])
        centred, log_prior = parameters.log_prior(plain, {})
        expected = log_prior + target.given.likelihood.total(centred)
        return plain, target.logdensity(position, {}) - expected

    def excess(position):
        steps = 1e-5 * np.eye(len(position))
        slopes = [np.subtract(both(position + h)[0], both(position - h)[0]) / 2e-5 for h in steps]
        return both(position)[1] - np.linalg.slogdet(slopes)[1]

    assert np.ptp([excess(0.3 * rng.normal(size=target.size)) for _ in range(4)]) < 1e-6


def five_centres(sd):
    rng, centre = np.random.default_rng(4), np.repeat(np.arange(5), 100)
    time = rng.exponential(size=500) / np.exp(sd * rng.normal(size=5))[centre]
    return pd.DataFrame({"centre": centre, "time": time.clip(max=2), "status": 1 * (time < 2)})


@pytest.mark.parametrize("sd", [0.0, 0.6])
def test_five_centres_against_numerical_integration(sd):
    table = five_centres(sd)
    priors = {"baseline.rate": "LogNormal(0, 2)", "effects.centre.sd": "HalfNormal(1)"}
    options = {"baseline": "exponential", "effects": {"centre": "normal"}, "priors": priors}
    fit = jf.fit("Surv(time, status) ~ (1 | centre)", table, **options)

    totals, nodes = table.groupby("centre").sum(), np.linspace(-3, 3, 1501)
    log_likelihood = totals[["status"]].values * nodes - totals[["time"]].values * np.exp(nodes)
    each = np.exp(log_likelihood - log_likelihood.max(axis=1, keepdims=True))
    log_rate, spreads = nodes, np.arange(0.004, 4, 0.008)
    kernels = (stats.norm.pdf(np.linspace(-6, 6, 3001), 0, spread)[None] for spread in spreads)
    weights = np.array([signal.fftconvolve(each, own, "same").prod(axis=0) for own in kernels])
    weights *= stats.norm.pdf(spreads)[:, None] * stats.norm.pdf(log_rate, 0, 2)
    weights /= weights.sum()

    summary, draws = fit.summary(), fit.draws["effects.centre.sd"]
    assert list(summary.index) == ["baseline.rate", "effects.centre.sd[intercept]"]
    assert_mean(summary.iloc[0], weights.sum(axis=0) @ np.exp(log_rate))
    assert_mean(summary.iloc[1], weights.sum(axis=1) @ spreads)
    below = np.interp(np.quantile(draws, 0.05), spreads + 0.004, weights.sum(axis=1).cumsum())
    assert abs(below - 0.05) < Z * np.sqrt(0.05 * 0.95 / summary["ess_tail"].iloc[1])
    assert not fit.diagnostics.warnings
    assert fit.diagnostics.gradient_evaluations < 10 * summary["ess_bulk"].min()


def test_lkj_is_numpyros(float64):
    from numpyro.distributions import LKJ

    rule = Lkj(Prior("LKJ", (2.5,)), (0, 0, 0, 0))
    z = np.random.default_rng(5).normal(0, 0.7, 6)
    point, slopes = jax.jit(lambda z: (rule.forward(z, None), jax.jacfwd(rule.forward)(z, None)))(z)
    lower = np.zeros((4, 4))
    lower[np.tril_indices(4, -1)] = point.value
    expected = jax.jit(LKJ(4, 2.5).log_prob)(lower + lower.T + np.eye(4))
    assert point.log_prior.sum() == pytest.approx(expected)
    assert point.log_jacobian.sum() == pytest.approx(np.linalg.slogdet(slopes.value)[1])
    keys = jax.random.split(jax.random.key(0), 2000)
    draws = jax.jit(jax.vmap(lambda key: rule.draw(key, (6,), None)))(keys)
    for column in draws.T:
        assert stats.kstest(column, stats.beta(3.5, 3.5, -1, 2).cdf).pvalue > 1e-4


@pytest.mark.parametrize(
    ("terms", "options", "said"),
    [
        ("(1 | a/b)", {"link": "additive"}, "Box-Cox"),
        ("(1 | a/b)", {"frailty": "gamma"}, r"no cluster\(\)"),
        ("(1 | id) + cluster(id)", {}, "cannot be told apart"),
        ("(1 | id) + (1 | a:id)", {}, "in the same way"),
        ("(1 | a) + (1 | time) + entry(time / 2)", {}, "single subjects"),
        ("(1 | a)", {"effects": jf.effects.Normal()}, "must be a dict"),
        ("(x | a)", {"priors": {"effects.a.sd": "LKJ(2)"}}, "cannot be LKJ"),
        ("(x | a)", {"priors": {"effects.a.correlation": 1}}, "ends excluded"),
        ("(x + w | a)", {"priors": {"effects.a.correlation": "Uniform(-1, 1)"}}, "limit each"),
        ("(x + w | a)", {"priors": {"effects.a.correlation": -0.6}}, "positive definite"),
    ],
)
def test_another_model_is_refused_by_name(table, terms, options, said):
    with pytest.raises(jf.ModelError, match=said):
        jf.Model(f"Surv(time, status) ~ {terms}", table, **options)


def test_default_priors_ignore_the_unit_of_a_slope(table, float64):
    models = [
        jf.Model("Surv(time, status) ~ x + (x | a)", t) for t in (table, table.eval("x = 7 * x"))
    ]
    position = np.random.default_rng(6).normal(size=models[0].to_jax()[0].dimension)
    assert models[0].logdensity(position) == pytest.approx(float(models[1].logdensity(position)))
    sds = [model.constrain(position)["effects.a.sd"] for model in models]
    np.testing.assert_allclose(sds[0] / sds[1], [1, 7])
