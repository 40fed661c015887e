"""Maxima and scores under normal effects, against formulas for a constant hazard."""

import numpy as np
import pandas as pd
import pytest
from scipy import optimize, special, stats

import jfrail as jf
from jfrail.core import limits
from jfrail.density.evaluate import to_centred
from jfrail.posterior.draws import Posterior
from jfrail.posterior.laplace.marginal import Marginal
from jfrail.posterior.sensitivity import _sensitivity
from jfrail.sampling.options import Options

pytestmark = pytest.mark.filterwarnings("ignore:.*Pareto k", "ignore:The prior is")

CENTRES, PATIENTS = 8, 48
_rng = np.random.default_rng(0)
ID = np.repeat(np.arange(PATIENTS), 3)
CENTRE, X = ID % CENTRES, _rng.normal(size=len(ID))
_u = _rng.normal(size=(CENTRES, 2)) * [0.7, 0.5]
_w = _rng.gamma(2, 0.5, PATIENTS)[ID]
_t = _rng.exponential(size=len(ID)) / (_w * np.exp(_u[CENTRE, 0] + (0.3 + _u[CENTRE, 1]) * X))
TIME, STATUS = np.minimum(_t, 3), 1 * (_t < 3)
DATA = pd.DataFrame({"id": ID, "centre": CENTRE, "x": X, "time": TIME, "status": STATUS})
SURV, NORMAL = "Surv(time, status) ~ x + ", {"centre": "normal"}
PLAIN = {"coef": [0.3], "baseline.rate": [0.8]}
SLOPES = PLAIN | {"effects.centre.sd": [0.7, 0.5], "effects.centre.correlation": [0.4]}
GRID = np.linspace(-7, 7, 201)


def model_of(terms, data=DATA, **options):
    return jf.Model(SURV + terms, data, baseline="exponential", **options)


def fit_of(model, draws, count=4):
    """From centred draws, or one set of the user's parameters for every draw."""
    if np.ndim(draws["coef"]) == 1:
        centred = to_centred(model._bound, draws)
        draws = {name: np.stack([value] * count) for name, value in centred.items()}
    stacked, count = {name: value[None] for name, value in draws.items()}, len(draws["coef"])
    statistics = {"divergent": np.zeros((1, count), bool)}
    return jf.Fit(Posterior(model._bound, Options(chains=1, draws=count), stacked, statistics, {}))


def by_row(effect, rows=slice(None)):
    """Under PLAIN. Rows take the last axis."""
    eta = np.log(0.8) + 0.3 * X[rows] + effect
    return STATUS[rows] * eta - TIME[rows] * np.exp(eta)


def correlated(matrix):
    labels = list(range(len(matrix)))
    return jf.effects.Correlated(pd.DataFrame(matrix, labels, labels))


def covariance(sd, other, correlation):
    return np.array([[sd**2, sd * other * correlation], [sd * other * correlation, other**2]])


def laplace(coef, rate, variance, z, prior):
    """Gamma frailty by patient, with the Hessian in the effects worked out by hand."""
    member, precision = np.eye(PATIENTS)[ID].T, np.linalg.inv(prior)
    events, u = member @ STATUS, np.zeros(len(prior))
    for _ in range(25):
        eta = np.log(rate) + coef * X + z @ u
        risk = TIME * np.exp(eta)
        room, shape = 1 / variance + member @ risk, 1 / variance + events
        mean, summed = (shape / room)[ID] * risk, member @ (risk[:, None] * z)
        curvature = precision + z.T * mean @ z - summed.T * (shape / room**2) @ summed
        step = np.linalg.solve(curvature, z.T @ (STATUS - mean) - precision @ u)
        u += step / max(1, np.abs(step).max())
    frailty = special.gammaln(shape) - special.gammaln(1 / variance) - shape * np.log(room)
    value = STATUS @ eta + np.sum(frailty - np.log(variance) / variance) - u @ precision @ u / 2
    return value - np.linalg.slogdet(prior @ curvature)[1] / 2, u


def test_the_maximum_is_that_of_laplaces_approximation():
    z = (np.eye(CENTRES)[CENTRE][:, :, None] * np.c_[0 * X + 1, X][:, None]).reshape(len(X), -1)

    def at(values):
        return laplace(*values[:3], z, np.kron(np.eye(CENTRES), covariance(*values[3:])))

    best = model_of("(x | centre) + cluster(id)").mle()
    assert "marginal likelihood, by Laplace" in repr(best)
    assert not best.warnings
    assert "effects.centre.values" not in best.params
    point = best.summary()["estimate"].to_numpy()
    assert best.log_likelihood == pytest.approx(at(point)[0], abs=1e-6)
    np.testing.assert_allclose(
        best.effects["effects.centre.values"].ravel(), at(point)[1], atol=1e-6
    )

    def slope(values):
        return np.array([at(values + x)[0] - at(values - x)[0] for x in 1e-4 * np.eye(6)]) / 2e-4

    np.testing.assert_allclose(slope(point), 0, atol=1e-3)
    errors = np.sqrt(np.diag(np.linalg.inv(-optimize.approx_fprime(point, slope, 1e-5))))
    np.testing.assert_allclose(best.summary()["se"], errors, rtol=2e-3)


def test_related_levels_crossed_with_others_and_clusters_that_straddle_them():
    period, ring = np.arange(len(ID)) % 3, np.roll(np.eye(CENTRES), 1, axis=0)
    related = np.eye(CENTRES) + 0.4 * (ring + ring.T)
    effects = {"centre": correlated(related)}
    terms = "(1 | centre) + (1 | period) + cluster(id)"
    model = model_of(terms, DATA.assign(period=period), effects=effects)
    marginal, z = Marginal(model._bound, False), np.c_[np.eye(8)[CENTRE], np.eye(3)[period]]

    def at(position):
        # The position is the coefficient in spreads, and then logs; the rate is at the mean of x.
        coef, bound = position[0] / model._bound.spread[0], model._bound
        rate = bound.scales.rate * np.exp(position[1] - coef * bound.centre[0])
        prior = np.diag(np.full(11, np.exp(2 * position[4])))
        prior[:8, :8] = np.exp(2 * position[3]) * related
        return laplace(coef, rate, np.exp(position[2]), z, prior)[0]

    position = np.array([0.2, 0.1, -0.5, -0.4, -1.0])
    value, gradient = marginal(position)
    assert value == pytest.approx(at(position), abs=1e-6)
    np.testing.assert_allclose(gradient, optimize.approx_fprime(position, at, 1e-7), atol=1e-4)


def test_few_events_warn_and_too_many_effects_are_refused(monkeypatch):
    model = model_of("(1 | id)", effects={"id": "normal"})
    with pytest.warns(jf.JfrailWarning, match=r"overstate.*cluster\(id\) with frailty='lognormal'"):
        model.mle()
    rows = model_of(
        "(1 | row)",
        DATA.assign(row=DATA.index // 2, status=DATA.index % 2),
        effects={"row": "normal"},
    )
    with pytest.raises(jf.ModelError, match="No level of row holds more than one event"):
        rows.mle()
    monkeypatch.setattr(limits, "LAPLACE_EFFECTS", limits.LAPLACE_EFFECTS._replace(most=3))
    with pytest.raises(jf.ModelError, match=r"too long. Use sample\(\)"):
        model.map()


def test_a_new_level_has_its_effects_integrated_out():
    fit = fit_of(model_of("(x | centre)"), SLOPES | {"effects.centre.values": -_u})
    within, new = fit.loo(), fit.loo(unit="centre")
    assert (within.attrs["unit"], new.attrs["unit"]) == ("row", "centre level")
    np.testing.assert_allclose(within["log_cpo"], by_row(-_u[CENTRE, 0] - _u[CENTRE, 1] * X))
    u = np.stack(np.meshgrid(GRID, GRID), -1).reshape(-1, 2) / 2
    log_weight = stats.multivariate_normal(cov=covariance(0.7, 0.5, 0.4)).logpdf(u)
    for centre, found in new["log_cpo"].items():
        rows = centre == CENTRE
        given = by_row(u[:, :1] + u[:, 1:] * X[rows], rows).sum(axis=1)
        expected = special.logsumexp(given + log_weight) - special.logsumexp(log_weight)
        assert found == pytest.approx(expected, abs=1e-3)


def test_a_subjects_own_effect_is_integrated_out_given_its_relatives():
    related = np.kron(np.eye(PATIENTS // 4), 0.5 + 0.5 * np.eye(4))
    stop = DATA.groupby("id")["time"].cumsum()
    data = DATA.assign(start=stop.groupby(ID).shift(fill_value=0.0), stop=stop)
    model = jf.Model(
        "Surv(start, stop, status) ~ x + (1 | centre) + (1 | id)",
        data,
        baseline="exponential",
        effects={"id": correlated(related)},
    )
    own = np.random.default_rng(1).normal(size=PATIENTS)
    effects = {"id.sd": [0.9], "id.values": own, "centre.sd": [0.7], "centre.values": _u[:, 0]}
    fit = fit_of(model, PLAIN | {f"effects.{name}": value for name, value in effects.items()})
    table = fit.loo()
    assert table.attrs["unit"] == "subject"
    assert "effects of id that are its alone are integrated out" in table.attrs["given"]
    for patient, found in table["log_cpo"].items():
        rest, rows = np.arange(PATIENTS) != patient, patient == ID
        weights = np.linalg.solve(related[rest][:, rest], related[rest, patient])
        sd = 0.9 * np.sqrt(1 - weights @ related[rest, patient])
        u = weights @ own[rest] + sd * GRID[:, None] + _u[CENTRE[rows], 0]
        density = special.softmax(-(GRID**2) / 2) @ np.exp(by_row(u, rows).sum(axis=1))
        assert found == pytest.approx(np.log(density), abs=1e-4)
    with pytest.raises(jf.ModelError, match="whole levels of centre: the levels of id are related"):
        fit.loo(unit="centre")
    assert fit.predictive_coverage().attrs["given"].endswith("centre; new effects of id")


def test_only_like_predictions_are_ranked():
    values = {"effects.centre.sd": [0.7], "effects.centre.values": _u[:, 0]}
    fits = {
        "slopes": fit_of(model_of("(x | centre)"), SLOPES | {"effects.centre.values": _u}),
        "normal": fit_of(model_of("(1 | centre)", effects=NORMAL), PLAIN | values),
        "none": fit_of(model_of("1", frailty="none"), PLAIN),
    }
    frailty = fit_of(model_of("(1 | centre)", frailty="lognormal"), PLAIN | {"frailty.sigma": 0.7})
    with pytest.warns(jf.ConvergenceWarning):
        assert jf.compare(fits).loc["none", "elpd_loo"] == pytest.approx(by_row(0).sum())
    pair = {"normal": fits["normal"], "frailty": frailty}
    with pytest.raises(jf.DataError, match=r"effects={'centre': 'normal'}.*unit='centre'"):
        jf.compare(pair)
    with pytest.warns(jf.ConvergenceWarning):
        np.testing.assert_allclose(jf.compare(pair, unit="centre")["elpd_diff"], 0, atol=1e-4)


def test_evidence_and_sensitivity_are_of_the_marginal_likelihood():
    """Only the sd is free, so the posterior is drawn exactly, on grids."""
    priors = {"coef": 0.3, "baseline.rate": 0.8}
    model, rng = model_of("(1 | centre)", effects=NORMAL, priors=priors), np.random.default_rng(2)
    sd, u = np.arange(0.02, 8, 0.002), np.linspace(-4, 4, 2001)
    given = np.exp(by_row(u[:, None]) @ np.eye(CENTRES)[CENTRE])
    normal = stats.norm.pdf(u, scale=sd[:, None]) * (u[1] - u[0])
    likelihood = np.prod(normal @ given, axis=1)
    weights = likelihood * 2 * stats.t.pdf(sd, 3) * 0.002
    drawn = rng.choice(len(sd), 2000, p=weights / weights.sum())
    below = (np.cumsum(normal[drawn] * own, axis=1) for own in given.T)
    values = [u[np.sum(x < rng.random((2000, 1)) * x[:, -1:], axis=1)] for x in below]
    draws = {"effects.centre.sd": sd[drawn, None], "effects.centre.values": np.stack(values, 1)}
    draws["effects.centre.values"] = draws["effects.centre.values"][..., None]
    fit = model.from_draws({name: x.reshape(4, 500, *x.shape[1:]) for name, x in draws.items()})
    evidence = fit.log_evidence()
    assert abs(evidence.value - np.log(weights.sum())) < 4 * evidence.error < 0.3

    found, thinned = fit.sensitivity().iloc[0], drawn[::4]
    prior = _sensitivity(sd[drawn], stats.t.logpdf(sd[drawn], 3))
    assert found["prior"] == pytest.approx(prior)
    # Laplace's error, with 14 events a level, is nearly the same at every draw.
    expected = _sensitivity(sd[thinned], np.log(likelihood[thinned]))
    assert found["likelihood"] == pytest.approx(expected, rel=0.03)
