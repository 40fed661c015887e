"""Each level's normal effects, and how much each grouping and the frailty move the hazard."""

import math
from statistics import NormalDist
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
from jax import Array
from jaxtyping import Float

from jfrail.core.compiling import program
from jfrail.core.errors import ModelError, UnwrittenError, choices
from jfrail.core.parts import Params, draw_count, part_params
from jfrail.data.design import Design
from jfrail.data.design.groupings import INTERCEPT
from jfrail.frailty.base import Frailty
from jfrail.posterior.draws import Posterior
from jfrail.posterior.prediction import request
from jfrail.posterior.prediction.intervals import mean_and_interval
from jfrail.posterior.prediction.offsets import roots_of
from jfrail.posterior.prediction.predictor import chunks
from jfrail.posterior.prediction.threads import in_threads, runs_of_draws

Measures = dict[str, tuple[np.ndarray, str]]
"""The draws of each measure, and its meaning."""

_VALUES_AT_ONCE = 2**19
# The median distance between two standard normal variates.
_MEDIAN_GAP = math.sqrt(2) * NormalDist().inv_cdf(0.75)
# Nodes for the law of log W, in widths of its peak.
_REACH = np.linspace(-9.0, 9.0, 1025)
_SAMPLE_SIZE = 2048


def effects(posterior: Posterior, groups: Any, level: float) -> pd.DataFrame:
    level, bound = request.checked_level(level), posterior.model
    if not bound.effects.terms:
        advice = _how_to_ask(next(iter(bound.design.outcomes.values())))
        raise ModelError(f"This model has no normal effects. {advice}")
    known = {own.name: place for place, own in enumerate(bound.design.groupings)}
    names = list(groups) if pd.api.types.is_list_like(groups) else [groups]
    names = list(known) if groups is None else list(dict.fromkeys(map(str, names)))
    if not names:
        raise ModelError("Name at least one group.")
    for name in names:
        if name not in known:
            raise ModelError(f"The fit has no group {name!r}. {choices(name, known)}")
    groupings, tables = [bound.design.groupings[known[name]] for name in names], []
    # One column of labels would otherwise turn whole numbers into floats.
    mixed = len({grouping.levels.dtype for grouping in groupings}) > 1
    for grouping in groupings:
        term = bound.effects.terms[known[grouping.name]]
        labels = grouping.levels.astype(object) if mixed else grouping.levels
        table = pd.DataFrame({"group": grouping.name, "level": labels.repeat(len(term.columns))})
        table["term"] = list(term.columns) * len(labels)
        draws = posterior.pooled[term.key].reshape(-1, len(table))
        table[["mean", "sd", "low", "high"]] = _summarised(draws, level, posterior.options.threads)
        tables.append(table)
    return pd.concat(tables, ignore_index=True)


def _how_to_ask(design: Design) -> str:
    if (node := design.parsed.cluster) is None:
        return "For some, add (1 | g) for a column g of groups, and pass effects={'g': 'normal'}."
    return (
        f"A lone (1 | {node.text}) or cluster({node.text}) is the frailty, which frailties() "
        f"gives. For a normal effect in its place, write (1 | {node.text}) and pass "
        f"effects={{{node.label!r}: 'normal'}}."
    )


def _summarised(
    draws: Float[np.ndarray, "draw effect"], level: float, threads: int | None
) -> np.ndarray:
    def of_some(places: np.ndarray) -> np.ndarray:
        own = draws[:, places[0] : places[-1] + 1].T.astype(float, order="C")
        sd = own.std(axis=1, ddof=int(len(draws) > 1))
        return np.insert(mean_and_interval(own, level), 1, sd, axis=1)

    pieces = chunks(draws.shape[1], max(1, _VALUES_AT_ONCE // len(draws)))
    return np.vstack(in_threads(of_some, pieces, threads))


@program
def _log_variances(frailty: Frailty, draws: Params) -> Float[Array, " draw"]:
    return jax.lax.map(frailty.log_variance, draws)


@program
def _laws_of_log_w(frailty: Frailty, draws: Params, numbers: Array) -> tuple[Array, Array]:
    """For each draw, points in log W and their masses: from the density, or else a sample."""

    def at_draw(given: tuple[Params, Array]) -> tuple[Array, Array]:
        params, number = given
        if frailty.has_density:
            centre, width = frailty.log_w_scale(params)
            log_w = centre + width * np.sinh(_REACH)
            mass = jnp.exp(frailty.log_density(params, log_w)) * np.cosh(_REACH)
            return log_w, jnp.where(jnp.isfinite(mass), mass, 0.0)
        log_w = jnp.log(frailty.sample(jax.random.key(number), params, (_SAMPLE_SIZE,)))
        # Two frailties of 0 have no ratio.
        exists = frailty.zero_probability(params) == 0
        return log_w, jnp.full(_SAMPLE_SIZE, jnp.where(exists, 1.0, jnp.nan))

    return jax.lax.map(at_draw, (draws, numbers))


def _median_gap(points: np.ndarray, mass: np.ndarray) -> float:
    """The median distance between two independent variates with this law."""
    from scipy.optimize import brentq

    if not mass.sum() > 0:
        return math.nan
    order = np.argsort(points)
    points, mass = points[order].clip(-1e4, 1e4), mass[order] / mass.sum()
    below = mass.cumsum() - mass / 2

    def excess(gap: float) -> float:
        return float(mass @ np.interp(points + gap, points, below)) - 0.75

    # Both lie between these deciles more often than not.
    widest = 2 * np.ptp(np.interp([0.1, 0.9], below, points))
    return brentq(excess, 0, widest, rtol=1e-6) if excess(0) < 0 < excess(widest) else math.nan


def _frailty_gaps(frailty: Frailty, draws: Params, count: int) -> np.ndarray:
    gaps = np.full(count, np.nan)
    try:
        for run in runs_of_draws(count):
            own = {name: value[run] for name, value in draws.items()}
            laws = _laws_of_log_w(frailty, own, np.arange(count)[run])
            gaps[run] = list(map(_median_gap, *laws))
    except UnwrittenError:  # A user's family need have neither a density nor a sampler.
        pass
    return gaps


def intervals_from_sd(
    posterior: Posterior, measures: Measures, level: float
) -> dict[str, np.ndarray]:
    """Shortest intervals on two scales would contradict each other, so both follow the sd's."""
    found = {}
    for term in posterior.model.effects.terms:
        variance = f"log_hazard_variance[{term.group}]"
        ends = mean_and_interval(np.sqrt(measures[variance][0])[None], level)[0, 1:]
        with np.errstate(over="ignore"):
            found[f"median_hazard_ratio[{term.group}]"] = np.exp(_MEDIAN_GAP * ends)
        found[variance] = ends**2
    return found


def level_measures(posterior: Posterior) -> Measures:
    bound, pooled = posterior.model, posterior.pooled
    parts: dict[str, tuple[np.ndarray, np.ndarray, str, str]] = {}
    for term, root in zip(bound.effects.terms, roots_of(bound.effects, pooled), strict=True):
        z = next(
            own.design(outcome.design.covariates)
            for outcome in bound.outcomes.values()
            for own in outcome.effects.terms
            if own.group == term.group
        )
        variance = np.einsum("dik,ij,djk->d", root, z @ z.T / z.shape[1], root)
        what, whom = f"the effects of {term.group}", f"two random levels of {term.group}"
        if term.basis is not None:
            what, whom = f"{what}, in a typical level", f"two unrelated levels of {term.group}"
        if term.columns != (INTERCEPT,):
            what, whom = f"{what}, averaged over the fitted rows", f"{whom}, at that variance"
        parts[term.group] = variance, _MEDIAN_GAP * np.sqrt(variance), what, whom
    if not (frailty := bound.frailty).is_constant:
        own: Any = part_params(pooled, "frailty")
        count, when = draw_count(pooled), ", in the first period" * bool(len(frailty.knots))
        # A family with no parameters has no draws to map over.
        own = own or {"draw": np.arange(count)}
        first = next(iter(bound.outcomes))
        when += first and f", for {first}"
        name = "frailty" if "frailty" not in parts else f"cluster({bound.design.cluster_name})"
        spread, gaps = _log_variances(frailty, own), _frailty_gaps(frailty, own, count)
        parts[name] = spread, gaps, f"log W{when}", f"two random clusters{when}"

    total = np.sum([part[0] for part in parts.values()], axis=0)
    total = np.where(np.isfinite(total) & (total > 0), total, np.nan)
    measures: Measures = {}
    for name, (variance, gap, what, whom) in parts.items():
        with np.errstate(over="ignore"):
            ratio = np.exp(gap)
        measures |= {
            f"log_hazard_variance[{name}]": (variance, f"of {what}"),
            f"variance_share[{name}]": (variance / total, "its share of all log hazard variances"),
            f"median_hazard_ratio[{name}]": (
                ratio,
                f"of the higher hazard to the lower, for like subjects in {whom}",
            ),
        }
    return measures
