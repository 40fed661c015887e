"""Each cluster's frailty, and the dependence that frailty makes within clusters."""

import itertools
import math
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
from jax import Array
from jaxtyping import Float

from jfrail.core.compiling import program
from jfrail.core.errors import ModelError
from jfrail.core.parts import Params, part_params
from jfrail.data.design import Covariates
from jfrail.density.bound import BoundModel
from jfrail.density.scaling import event_times
from jfrail.frailty.base import Frailty
from jfrail.posterior.draws import Posterior
from jfrail.posterior.prediction import request
from jfrail.posterior.prediction.intervals import COLUMNS, mean_and_interval, on_grid
from jfrail.posterior.prediction.laws import Drawn, GivenValue, Law
from jfrail.posterior.prediction.levels import Measures, intervals_from_sd, level_measures
from jfrail.posterior.prediction.predictor import Draws, Predictor, distinct
from jfrail.posterior.prediction.quantities import with_limit_at_zero

_MEANINGS = {
    "variance": "of the frailty",
    "kendall_tau": "between the times of two members of a cluster",
    "log_time_correlation": "of their log times if the baseline is Weibull or exponential, and "
    "otherwise of log H0 at those times",
    "non_susceptible": "the share of clusters that never have an event",
}


@program
def _means_and_draws(
    frailty: Frailty, law: Drawn | GivenValue, draws: Params, slot: Array
) -> list[Float[Array, "draw query period"]]:
    def at_draw(params: Params) -> tuple[Array, Array]:
        w = law.path(frailty, params, slot)
        if isinstance(law, GivenValue):
            return w, w
        integrator: Any = law.integrator
        if in_one_pass := getattr(frailty, "_mean_path_given", None):
            statistics = (values[slot] for values in integrator.statistics(params))
            return in_one_pass(part_params(params, "frailty"), *statistics), w
        log_moment = integrator.log_moments(params, slot)
        log_means = jax.lax.map(
            lambda period: log_moment(1, jnp.broadcast_to(period, w.shape), jnp.zeros_like(w)),
            jnp.eye(w.shape[1], dtype=int),
        )
        return jnp.exp(log_means.T), w

    return list(jax.lax.map(at_draw, draws))


def _of_clusters(
    slots: np.ndarray, frailty: Frailty, law: Law, draws: Params, rows: np.ndarray
) -> list[np.ndarray]:
    return _means_and_draws(frailty, law, draws, slots[rows])


def frailties(posterior: Posterior, level: float) -> pd.DataFrame:
    level, design = request.checked_level(level), posterior.model.design
    if design.groupings and posterior.model.frailty.is_constant:
        raise ModelError("This model has normal effects and no frailty. effects() gives them.")
    knots, count = np.asarray(posterior.model.frailty.knots, float), len(design.clusters)
    periods, predictor = len(knots) + 1, Predictor(posterior, "drawn")
    predictor.chunk = max(1, min(predictor.chunk, 4 * predictor.chunk // periods))
    values = np.empty((count, periods, 4))
    for law, clusters in predictor.batches(np.arange(count)):
        means, w = np.empty((2, len(clusters), periods, predictor.draw_count))
        evaluate = partial(_of_clusters, predictor.slots(clusters))
        predictor.fill([means, w], evaluate, law, np.arange(len(clusters)))
        interval = mean_and_interval(w.reshape(-1, predictor.draw_count), level)[:, 1:]
        columns = [means.mean(axis=-1).ravel(), interval, np.mean(w == 0, axis=-1).ravel()]
        values[clusters] = np.column_stack(columns).reshape(len(clusters), periods, 4)

    table = pd.DataFrame({"cluster": design.clusters.repeat(periods)})
    if periods > 1:
        table["period"] = np.tile(np.arange(1, periods + 1), count)
        table["start"] = np.tile([0.0, *knots], count)
        table["stop"] = np.tile([*knots, np.inf], count)
    table[COLUMNS] = values.reshape(-1, 4)[:, :3]
    events = {}
    for name, own in design.outcomes.items():
        cell = own.covariates.cluster * periods + np.searchsorted(knots, event_times(own.outcome))
        events[name] = np.bincount(cell, own.outcome.total_events, len(table)).astype(int)
    table["events"] = sum(events.values())
    table = table.assign(**{f"events[{name}]": own for name, own in events.items() if name})
    # A density has no mass at 0, whatever its draws underflow to.
    if values[..., 3].any() and not posterior.model.frailty.has_density and periods == 1:
        table["non_susceptible"] = values[..., 3].ravel()
    return table


@program
def _shared_measures(frailty: Frailty, draws: Params) -> dict[str, Array]:
    def at_draw(params: Params) -> dict[str, Array]:
        own = part_params(params, "frailty")
        spread = frailty.log_variance(own)
        return {
            "variance": frailty.variance(own),
            "kendall_tau": frailty.kendall_tau(own),
            # log H0(T) is -log W plus the log of an exponential, whose variance is π² / 6.
            "log_time_correlation": spread / (spread + math.pi**2 / 6),
            "non_susceptible": frailty.zero_probability(own),
        }

    return jax.lax.map(at_draw, draws)


@program
def _means(frailty: Frailty, draws: Params) -> Float[Array, " draw"]:
    return jax.lax.map(lambda params: frailty.mean(part_params(params, "frailty")), draws)


def has_no_mean(posterior: Posterior) -> bool:
    """Whether a new cluster's W has an infinite mean at some draw."""
    large = posterior.model.effects.keys
    draws = {name: value for name, value in posterior.pooled.items() if name not in large}
    return bool(np.isinf(_means(posterior.model.frailty, draws)).any())


@program
def _innovation_variances(frailty: Any, draws: Params) -> Float[Array, "draw period"]:
    return jax.vmap(frailty.variances)(part_params(draws, "frailty"))


def _frailty_measures(posterior: Posterior) -> Measures:
    frailty, effects = posterior.model.frailty, posterior.model.effects
    outcome, first = next(iter(posterior.model.outcomes.items()))
    pooled = {name: value for name, value in posterior.pooled.items() if name not in effects.keys}
    if not len(frailty.knots):
        values = _shared_measures(frailty, pooled)
        # Under a Box-Cox link the hazard is proportional to W only there.
        where = "" if first.link.is_proportional else "; at covariates 0"
        where += outcome and f"; for {outcome}, were no other outcome to end follow-up"
        return {
            name: (values[name], meaning + (where if name != "variance" else ""))
            for name, meaning in _MEANINGS.items()
            if name != "non_susceptible" or values[name].any()
        }
    # Innovations have mean 1, so two periods' covariance is the variance of the earlier.
    innovations = _innovation_variances(frailty, pooled).T
    variance, edges = np.expm1(np.log1p(innovations).cumsum(axis=0)), [0.0, *frailty.knots, np.inf]
    measures = {
        f"variance[{j + 1}]": (draws, f"of the frailty from {edges[j]:g} to {edges[j + 1]:g}")
        for j, draws in enumerate(variance)
    }
    for j, k in itertools.combinations(range(len(variance)), 2):
        with np.errstate(invalid="ignore", divide="ignore"):
            draws = np.sqrt(variance[j] / variance[k])
        measures[f"correlation[{j + 1}, {k + 1}]"] = draws, "of the frailties of these periods"
    return measures


def _measures(posterior: Posterior) -> Measures:
    if not posterior.model.effects.terms:
        return _frailty_measures(posterior)
    own = {} if posterior.model.frailty.is_constant else _frailty_measures(posterior)
    return level_measures(posterior) | {
        name: (draws, f"{meaning}; given the normal effects")
        for name, (draws, meaning) in own.items()
    }


def dependence(posterior: Posterior, level: float) -> pd.DataFrame:
    level, rows = request.checked_level(level), {}
    measures = _measures(posterior)
    from_sd = intervals_from_sd(posterior, measures, level)
    for name, (draws, meaning) in measures.items():
        if (exists := np.isfinite(draws)).any():
            rows[name] = [*mean_and_interval(draws[None, exists], level)[0], exists.mean(), meaning]
            if name in from_sd:
                rows[name][1:3] = from_sd[name]
                rows[name][-1] += "; the interval follows from the sd's"
    return pd.DataFrame.from_dict(rows, orient="index", columns=[*COLUMNS, "exists", "meaning"])


def _typical_rows(bound: BoundModel) -> tuple[pd.Index, Covariates]:
    """In each stratum, a subject at the mean of every covariate."""
    design = bound.design
    own = design.covariates
    means = pd.DataFrame(np.column_stack([own.offset, own.x])).groupby(own.stratum).mean()
    values, stratum = means.to_numpy(), means.index.to_numpy()
    labels = pd.Index(["typical"]) if design.strata is None else design.strata[stratum]
    z = None if own.z is None else pd.DataFrame(own.z).groupby(own.stratum).mean().to_numpy()
    return labels, Covariates(values[:, 1:], values[:, 0], stratum, np.full(len(values), -1), z=z)


def cross_ratio(
    posterior: Posterior, times: Any, newdata: Any, frailty: Any, level: float
) -> pd.DataFrame:
    request.check_one_outcome(posterior.model, "cross_ratio")
    bound = posterior.bound
    source, named = request.checked_conditions(bound.design, frailty)
    times, level = request.checked_times(times), request.checked_level(level)
    if newdata is not None:
        labels, covariates, words = request.new_rows(bound, newdata, source, named)
    elif source == "marginal":
        labels, covariates = _typical_rows(bound)
        words = np.full(len(labels), source)
    else:
        raise ModelError(f"With frailty={frailty!r}, cross_ratio needs the rows of newdata.")
    predictor = Predictor(posterior, source)

    def at(predictor: Predictor, rows: np.ndarray, times: np.ndarray) -> Draws:
        twin = covariates.take(rows)
        first = predictor.ask("hazard", twin, 0.0, times, (twin, times))
        second = predictor.ask("squared_hazard", twin, 0.0, times, (twin, times))
        return np.exp(second.log_mean - 2 * first.log_mean)

    def draws_of(rows: np.ndarray, times: np.ndarray) -> Draws:
        typical, zero = float(bound.scales.time), times == 0
        if not (bound.effects.terms and zero.any()):
            return with_limit_at_zero(partial(at, predictor), rows, times, typical)
        # At time 0 new levels give a factor of exp(variance), reached too slowly to extrapolate.
        plain, variance = predictor.apart_from_levels(covariates.take(rows[zero]))
        values = np.empty((len(rows), predictor.draw_count))
        limit = with_limit_at_zero(partial(at, plain), rows[zero], times[zero], typical)
        values[zero] = limit * np.exp(variance)
        if not zero.all():
            values[~zero] = at(predictor, rows[~zero], times[~zero])
        return values

    table = on_grid(draws_of, distinct(covariates), times, predictor, level, covariates.cluster)
    table.insert(0, "row", labels.repeat(len(times)))
    table.insert(1, "time", np.tile(times, len(labels)))
    if bound.design.groupings or source != "marginal":
        table["frailty"] = words.repeat(len(times))
    last = np.repeat(request.follow_up(bound, covariates), len(times))
    return table.assign(extrapolated=table["time"] > last)
