"""How far the posterior moves when the prior or the likelihood is raised to a power.

The method is that of Kallioinen, Paananen, Bürkner and Vehtari (2023). The powers are so near 1
that the importance weights need no smoothing.

The law of normal effects is no prior here, and is never raised. Like the frailty they are
integrated out of the likelihood, since given the effects that says nothing of their sd.
"""

import jax
import numpy as np
import pandas as pd
from jax import Array

from jfrail.core.compiling import program
from jfrail.core.errors import ModelError
from jfrail.core.parts import Params, draw_count
from jfrail.density.bound import Bound
from jfrail.density.likelihood import Likelihood
from jfrail.density.parameters.map import ParameterMap
from jfrail.posterior.draws import Posterior
from jfrail.posterior.optimum import require_optimum
from jfrail.posterior.prior_terms import prior_terms
from jfrail.posterior.summary import out_of_range, reported

_POWER = 1.01
_THRESHOLD = 0.05
# Each draw takes a search for the effects' mode. Within these sizes, all take some seconds.
_MARGINAL_DRAWS, _MOST_EFFECTS, _MOST_CELLS = 500, 250, 50_000


@program
def _log_likelihoods(likelihood: Likelihood, draws: Params) -> Array:
    return jax.lax.map(likelihood.total, draws)


@program
def _positions(parameter_map: ParameterMap, draws: Params) -> Array:
    return jax.vmap(parameter_map.inverse)(draws)


def _marginal(bound: Bound, draws: Params) -> np.ndarray:
    """At evenly spaced draws, and NaN at the others; or at all, if there is no quick way."""
    from jfrail.posterior.laplace.marginal import Marginal

    columns = sum(len(term.columns) for term in bound.effects.terms)
    length = sum(len(own.table) for own in bound.design.outcomes.values())
    is_large = bound.effects.size > _MOST_EFFECTS or columns * length > _MOST_CELLS
    values = np.full(draw_count(draws), np.nan)
    if is_large:
        return values
    try:
        require_optimum(bound)
        marginal = Marginal(bound, with_prior=False)
    except ModelError:
        return values
    rows = slice(None, None, -(-len(values) // _MARGINAL_DRAWS))
    positions = _positions(bound.parameter_map, {name: x[rows] for name, x in draws.items()})
    values[rows] = [marginal.roughly(position) for position in positions]
    return values


def _distance(ordered: np.ndarray, weights: np.ndarray) -> float:
    """The cumulative Jensen-Shannon distance that weights put between sorted draws."""
    widths = np.abs(np.diff(ordered))
    before, after = np.arange(1, len(ordered)) / len(ordered), np.cumsum(weights)[:-1]
    middle = (before + after) / 2
    divergence = widths @ (before * np.log2(before / middle) + after * np.log2(after / middle))
    return np.sqrt(max(divergence, 0.0) / (2 * widths @ middle)) if widths.any() else 0.0


def _sensitivity(values: np.ndarray, log_density: np.ndarray) -> float:
    """The distance for each doubling of the power, seen from the tail that moves more."""
    order, total = np.argsort(values), 0.0
    for power in (1 / _POWER, _POWER):
        weights = np.exp((power - 1) * (log_density - log_density.mean()))
        weights /= weights.sum()
        total += max(_distance(values[way], weights[way]) for way in (order, order[::-1]))
    return total / (2 * np.log2(_POWER))


def sensitivity(posterior: Posterior) -> pd.DataFrame:
    bound, draws = posterior.model, posterior.pooled
    log_prior = sum(
        np.sum(term.unconstrained if term.is_on_log else term.stated, axis=1)
        for term in prior_terms(bound, draws, only_defaults=False)
    )
    if bound.effects.terms:
        log_likelihood = _marginal(bound, draws)
        usable = np.isfinite([log_prior, log_prior + log_likelihood])
    else:
        log_likelihood = _log_likelihoods(bound.likelihood, draws)
        # A draw that has rounded to the very edge of a range has no density.
        usable = np.isfinite([log_prior + log_likelihood] * 2)
    columns = reported(posterior)
    table = pd.DataFrame(np.nan, list(columns), ["prior", "likelihood"])
    for name, density, own in zip(
        table, np.stack([log_prior, log_likelihood]), usable, strict=True
    ):
        for label in table.index.drop(out_of_range(bound, columns)) if own.any() else ():
            table.loc[label, name] = _sensitivity(columns[label].ravel()[own], density[own])
    prior, likelihood = (table[name] >= _THRESHOLD for name in table)
    words = np.where(likelihood, "prior and data both matter", "prior outweighs data")
    words = np.where(table["likelihood"].isna(), "prior matters", words)
    return table.assign(diagnosis=np.where(prior, words, ""))
