"""Small data sets, and expectations over the frailty on a very fine fixed grid."""

from typing import NamedTuple

import jax
import numpy as np
from frailty.programs import quick_jit
from scipy import stats
from scipy.special import logsumexp

from jfrail.core.parts import Scales
from jfrail.data.design.arrays import Covariates, Outcome
from jfrail.density import likelihood as likelihoods
from jfrail.density.data import data_of
from jfrail.density.hazard import Hazard
from jfrail.density.link import LogLink
from jfrail.density.terms import FixedEffects, Offset

_Z, _STEP = np.linspace(-6.5, 5, 23001, retstep=True)
LOG_W = np.sinh(_Z)
W = np.exp(LOG_W)


def log_masses(name, values):
    """The frailty's probability at each node, from SciPy's distributions."""
    if name == "gamma":
        shape = 1 / values["variance"]
        density = stats.loggamma.logpdf(LOG_W + np.log(shape), shape)
    elif name == "inverse_gaussian":
        variance = values["variance"]
        density = stats.invgauss.logpdf(np.maximum(W, 1e-50), variance, scale=1 / variance) + LOG_W
    else:
        density = stats.t.logpdf(LOG_W, values.get("df", np.inf), scale=values["sigma"])
    return density + np.log(np.cosh(_Z) * _STEP)


def log_expectation(log_values, name, values):
    return logsumexp(log_values + log_masses(name, values), axis=-1)


class Rows(NamedTuple):
    outcome: Outcome
    covariates: Covariates
    cluster_count: int
    stratum_count: int


def hazard_of(baseline, link, strata=1, horizon=1.0):
    terms = (FixedEffects(np.zeros(1)), Offset())
    return Hazard(baseline, link, terms, strata, Scales(1.0, 1.0, horizon))


def likelihood_of(rows, frailty, baseline, link=None):
    hazard = hazard_of(
        baseline, link or LogLink(), rows.stratum_count, rows.outcome.last_time.max()
    )
    data = data_of(rows.outcome, rows.covariates)
    room = likelihoods.room_of(data, frailty, rows.cluster_count)
    [data] = likelihoods.laid_out([hazard], frailty, [data], [room])
    return likelihoods.Likelihood([hazard], frailty, [data]).replace(slots=data.layout.slots)


def make_rows(cluster, stop, **columns):
    size = len(cluster)

    def column(name, default=0.0, dtype=float):
        return np.broadcast_to(columns.get(name, default), size).astype(dtype)

    outcome = Outcome(
        "interval",
        column("start"),
        np.array(stop, float),
        column("events", dtype=int),
        column("counts", dtype=int),
        column("upper", np.inf),
        column("entry"),
    )
    stratum = column("stratum", dtype=int)
    covariates = Covariates(column("x")[:, None], column("offset"), stratum, np.array(cluster))
    return Rows(outcome, covariates, max(cluster) + 1, int(stratum.max()) + 1)


def flat_params(coef, frailty, **baseline):
    return (
        {"coef": np.array([coef], float)}
        | {f"frailty.{name}": np.array(value, float) for name, value in frailty.items()}
        | {f"baseline.{name}": np.array(value, float) for name, value in baseline.items()}
    )


_per_slot = quick_jit(lambda likelihood, params: likelihood.per_slot(params))


def per_cluster(likelihood, params):
    values = np.array(_per_slot(likelihood, params))
    used = likelihood.slots
    assert not np.delete(values, used).any(), "padding must add exactly nothing"
    return values[used]


def assert_gradient_matches_differences(likelihood, params, tolerance):
    both = quick_jit(jax.value_and_grad(lambda p, likelihood: likelihood.total(p)))
    value, gradient = both(params, likelihood)
    np.testing.assert_allclose(value, np.sum(_per_slot(likelihood, params)), rtol=1e-12)
    for name, at in params.items():
        for index in np.ndindex(at.shape):
            step = np.zeros_like(at)
            step[index] = 1e-4 * at[index]
            above, below = (both(params | {name: at + s}, likelihood)[0] for s in (step, -step))
            slope = (float(above) - float(below)) / (2 * step[index])
            np.testing.assert_allclose(np.asarray(gradient[name])[index], slope, *[tolerance] * 2)
