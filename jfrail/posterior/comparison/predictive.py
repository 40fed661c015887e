"""The data against the posterior predictive law of new clusters with the same covariates."""

import math
from collections.abc import Callable
from numbers import Real
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
from jax import Array
from jax.scipy.special import gammaincc

from jfrail.core.arrays import as_key, seed_from
from jfrail.core.compiling import program
from jfrail.core.errors import ModelError
from jfrail.core.parts import Params, part_params
from jfrail.data.design.nesting import are_mostly_private
from jfrail.density.bound import BoundModel
from jfrail.density.effects.term import NormalEffects
from jfrail.density.simulation import Cohort
from jfrail.frailty.base import Frailty
from jfrail.posterior.checks.histories import warn_if_rows_follow_events
from jfrail.posterior.comparison.level_units import smallest_units
from jfrail.posterior.comparison.outcomes import Outcomes, outcomes_of
from jfrail.posterior.draws import Posterior
from jfrail.sampling.options import checked_seed

_BATCHES = 20
_LEAST_REPLICATES = 4000
_MOST_SUMMED = 100


def _expected(
    cohort: Cohort, params: Params, log_w: Array, outcomes: Outcomes, end: Array
) -> Array:
    """Each outcome's cumulative hazard, with its rows at risk until `end`."""
    start = jnp.asarray(cohort.start)
    by_row = jnp.where(end > start, cohort.cumulative(params, log_w, start, end), 0.0)
    return jax.ops.segment_sum(jnp.maximum(by_row, 0.0), outcomes.owner, len(outcomes.low))


def _time_moments(cohort: Cohort, params: Params, key: Array, given: Any) -> Array:
    outcomes, horizon = given
    times = cohort.event_times(params, key)
    times = jnp.where(times > outcomes.end, horizon, jnp.minimum(times, horizon))
    first = jax.ops.segment_min(times, outcomes.owner, len(outcomes.low))
    return jnp.stack([first, first**2])


def _count_moments(cohort: Cohort, params: Params, key: Array, given: Any) -> Array:
    outcomes = given[0]
    mean = _expected(cohort, params, cohort.log_frailties(params, key), outcomes, outcomes.end)
    return jnp.stack([mean, mean + mean**2])


def _time_ranks(cohort: Cohort, params: Params, key: Array, given: Any) -> Array:
    """The distribution function at the ends of what is known of each time."""
    outcomes, stop, upper = given
    log_w = cohort.log_frailties(params, key)
    ends = (stop, jnp.where(jnp.isfinite(upper), upper, stop))
    low, high = (-jnp.expm1(-_expected(cohort, params, log_w, outcomes, end)) for end in ends)
    return jnp.stack([low, jnp.where(jnp.isinf(outcomes.high), 1.0, high)])


def _count_ranks(cohort: Cohort, params: Params, key: Array, given: Any) -> Array:
    """The chances of fewer events than were seen, and of no more."""
    outcomes = given[0]
    log_w = cohort.log_frailties(params, key)
    mean = _expected(cohort, params, log_w, outcomes, outcomes.end)[None]
    count = outcomes.low[None] + jnp.arange(2)[:, None]

    def add(k: Array, state: tuple[Array, Array]) -> tuple[Array, Array]:
        below, mass = state
        return below + jnp.where(k < count, mass, 0.0), mass * mean / (k + 1)

    # For the usual small counts, adding up the Poisson terms is far cheaper.
    most, start = count.max().astype(int), (jnp.zeros_like(count), jnp.exp(-mean))
    return jax.lax.cond(
        most <= _MOST_SUMMED,
        lambda: jax.lax.fori_loop(0, most, add, start)[0],
        lambda: jnp.where(count > 0, gammaincc(jnp.maximum(count, 1), mean), 0.0),
    )


@program
def _mean_over(
    cohort: Cohort, draws: Params, seed: Array, given: Any, *, statistic: Callable[..., Array]
) -> Array:
    count = len(draws["coef"])

    def add(total: Array, one: tuple[Params, Array]) -> tuple[Array, None]:
        params, key = cohort.hazard.with_effects(*one), one[1]
        return total + statistic(cohort, params, key, given) / count, None

    start = jnp.zeros((2, len(given[0].low)))
    return jax.lax.scan(add, start, (draws, jax.random.split(as_key(seed), count)))[0]


@program
def _variances(frailty: Frailty, draws: Params) -> Array:
    return jax.lax.map(lambda params: frailty.variance(part_params(params, "frailty")), draws)


def _new_terms(bound: BoundModel) -> list[NormalEffects]:
    """Those whose levels mostly lie within one cluster or subject, and so are new when it is."""
    if not bound.effects.terms:
        return []
    covariates = smallest_units(bound).bound.only.design.covariates
    assert covariates.level is not None
    pairs = zip(bound.effects.terms, covariates.level.T, strict=True)
    return [term for term, level in pairs if are_mostly_private(level, covariates.cluster)]


def _batch_means(
    posterior: Posterior, statistic: Callable[..., Array], given: Any, seed: int
) -> np.ndarray:
    """Shaped (batch, 2, outcome). A short run's draws serve several replicates each."""
    rng = np.random.default_rng(checked_seed(seed))
    cohort, new = posterior.bound.cohort, [term.key for term in _new_terms(posterior.bound)]
    draws = {name: value for name, value in posterior.pooled.items() if name not in new}
    count = len(draws["coef"])
    replicates = _BATCHES * math.ceil(max(count, _LEAST_REPLICATES) / _BATCHES)
    batches = (np.arange(replicates) * count // replicates).reshape(_BATCHES, -1)
    means = np.stack(
        [
            _mean_over(
                cohort,
                {name: value[batch] for name, value in draws.items()},
                seed_from(rng),
                given,
                statistic=statistic,
            )
            for batch in batches
        ]
    )
    if not np.isfinite(means).all():
        raise ModelError(
            "The predictive distribution is undefined or overflows at some draws. Check that the "
            "fit converged, and tighten any vague prior."
        )
    return means


def _check_applies(posterior: Posterior, method: str) -> None:
    """Both take the rows' times at risk and clocks as given, which new events would change."""
    if len(posterior.model.outcomes) > 1:
        reason = "several outcomes, whose events may end one another's time at risk"
    elif posterior.bound.design.outcome.origin is not None:
        reason = "a Gaps outcome, whose clock restarts at events that a new subject would not have"
    else:
        return
    raise ModelError(
        f"{method} is not defined for {reason}. Rank models with jf.compare, and check one with "
        "goodness_of_fit() (in the command, jfrail compare and summary --show goodness-of-fit)."
    )


def loss(posterior: Posterior, horizon: float, weight: float, seed: int) -> pd.Series:
    _check_applies(posterior, "predictive_loss")
    if not (isinstance(horizon, Real) and 0 < horizon < math.inf):
        raise ModelError(f"horizon must be a positive, finite time; got {horizon!r}.")
    if not (isinstance(weight, Real) and weight >= 0):
        raise ModelError(f"weight must be a number from 0 to infinity; got {weight!r}.")
    bound, horizon = posterior.bound, float(horizon)
    outcomes = outcomes_of(bound.design, horizon)
    at_risk = np.bincount(outcomes.owner, outcomes.end > bound.design.outcome.start) > 0
    if not at_risk.any():
        raise ModelError(f"Nothing is observed by the horizon {horizon:g}. Choose a later one.")
    if outcomes.are_counts and np.isinf(_variances(bound.frailty, posterior.pooled)).any():
        raise ModelError(
            "This frailty has no finite variance, so neither has a count of events, and the loss "
            "is infinite. Use criteria() or predictive_coverage()."
        )
    warn_if_rows_follow_events(bound, "the predictive loss")
    statistic = _count_moments if outcomes.are_counts else _time_moments
    batches = _batch_means(posterior, statistic, (outcomes, horizon), seed)
    share = 1 - 1 / (1 + float(weight))

    def terms(moments: np.ndarray) -> tuple[float, float, float]:
        mean, square = moments
        penalty = np.sum(square - mean**2)
        misfit = np.sum((mean - np.clip(mean, outcomes.low, outcomes.high)) ** 2)
        return penalty + share * misfit, penalty, misfit

    total = batches.sum(axis=0)
    jackknife = [terms((total - batch) / (_BATCHES - 1))[0] for batch in batches]
    error = np.std(jackknife) * math.sqrt(_BATCHES - 1)
    result = pd.Series([*terms(total / _BATCHES), error], ["loss", "penalty", "misfit", "mcse"])
    result.attrs = {"horizon": horizon, "weight": weight, **_described(bound, outcomes, at_risk)}
    return result


def coverage(posterior: Posterior, levels: Any, seed: int) -> pd.DataFrame:
    _check_applies(posterior, "predictive_coverage")
    listed = np.atleast_1d(np.asarray(levels, object))
    if not len(listed) or not all(isinstance(x, Real) and 0 < float(x) < 1 for x in listed):
        raise ModelError(f"levels must lie between 0 and 1, as 0.95 does; got {levels!r}.")
    seen, outcomes = posterior.bound.design.outcome, outcomes_of(posterior.bound.design)
    warn_if_rows_follow_events(posterior.bound, "predictive coverage")
    statistic = _count_ranks if outcomes.are_counts else _time_ranks
    ranks = _batch_means(posterior, statistic, (outcomes, seen.stop, seen.upper), seed).mean(axis=0)
    at_risk = np.bincount(outcomes.owner, (seen.stop > seen.start) | seen.bracketed) > 0
    low, high = ranks[:, at_risk]

    # Under the model an outcome's rank is uniform, and so uniform between `low` and `high`.
    level = listed.astype(float)
    left, right = (1 - level[:, None]) / 2, (1 + level[:, None]) / 2
    inside, outside = (left <= low) & (high <= right), (high < left) | (right < low)
    undecided = ~inside & ~outside
    overlap = np.minimum(high, right) - np.maximum(low, left)
    chance = np.divide(overlap, high - low, out=inside.astype(float), where=undecided)
    columns = {"inside": inside, "outside": outside, "undecided": undecided}
    table = pd.DataFrame(
        {"coverage": chance.mean(axis=1), **{k: v.sum(axis=1) for k, v in columns.items()}},
        pd.Index(level, name="level"),
    )
    table.attrs = {**_described(posterior.bound, outcomes, at_risk)}
    return table


def _described(bound: BoundModel, outcomes: Outcomes, at_risk: np.ndarray) -> dict[str, Any]:
    facts = {"n": int(at_risk.sum()), "outcome": "count" if outcomes.are_counts else "time"}
    if bound.effects.terms:
        new = [term.group for term in _new_terms(bound)]
        facts["given"] = "; ".join(
            f"{'new' if term.group in new else 'the fitted'} effects of {term.group}"
            for term in bound.effects.terms
        )
    return facts
