"""The marginal likelihood, by a bridge from a normal density to the posterior."""

import math
from dataclasses import dataclass

import jax
import numpy as np
from jax import Array

from jfrail.core import limits
from jfrail.core.compiling import program
from jfrail.core.errors import ConvergenceWarning, ModelError, first_few, warn
from jfrail.core.parts import Params
from jfrail.density.bound import Bound
from jfrail.density.likelihood import Likelihood
from jfrail.density.model_parameters import ModelParameters
from jfrail.density.parameters.map import ParameterMap
from jfrail.posterior.comparison.bridge import bridge
from jfrail.posterior.diagnostics import convergence_problems
from jfrail.posterior.draws import Posterior
from jfrail.posterior.summary import summary
from jfrail.sampling.options import checked_seed

_PROPOSALS_PER_DRAW = 3
_PRIOR_DRAWS = 256
# On the sampler's scale a change of 1 is a large effect, and default priors' quartiles are 3 apart.
_VAGUE_SPREAD = 20.0
_IMPROPER = ("ImproperUniform", "MaskedDistribution")


@dataclass(frozen=True)
class Evidence:
    value: float
    """The log marginal likelihood."""
    error: float
    """Its Monte Carlo standard error."""


@program
def _log_densities(parameters: ModelParameters, likelihood: Likelihood, points: Array) -> Array:
    def at(position: Array) -> Array:
        centred, log_prior = parameters.log_prior(position, {})
        return log_prior + likelihood.total(centred)

    return jax.lax.map(at, points)


@program
def _positions(parameters: ModelParameters, draws: Params) -> Array:
    return jax.vmap(parameters.position)(draws)


@program
def _prior_positions(parameter_map: ParameterMap) -> Array:
    keys = jax.random.split(jax.random.key(0), _PRIOR_DRAWS)
    return jax.lax.map(lambda key: parameter_map.inverse(parameter_map.draw(key)), keys)


def log_evidence(posterior: Posterior, seed: int) -> Evidence:
    bound, chains = posterior.model, posterior.options.chains
    rng = np.random.default_rng(checked_seed(seed))
    _check(bound)
    size = bound.parameter_map.size + bound.effects.size
    points = _positions(bound.parameters, posterior.pooled).reshape(chains, -1, size)
    # A normal density fitted to the very draws that then judge it would bias the estimate.
    teaching, judging = (half.reshape(-1, size) for half in np.array_split(points, 2, axis=1))
    centre, root = _normal_fit(teaching)
    proposals = centre + rng.standard_normal((_PROPOSALS_PER_DRAW * len(judging), size)) @ root.T
    both = np.concatenate([judging, proposals])
    scores = np.linalg.solve(root, (both - centre).T)
    log_normal = -np.sum(scores**2, axis=0) / 2 - np.log(np.diag(root) * math.tau**0.5).sum()
    ratios = _log_densities(bound.parameters, bound.likelihood, both) - log_normal
    # The sampler, too, takes an undefined density for zero.
    ratios = np.where(np.isnan(ratios), -np.inf, ratios)
    found = bridge(ratios[: len(judging)].reshape(chains, -1), ratios[None, len(judging) :])

    if convergence_problems(posterior, summary(posterior)):
        warn(
            "The draws failed their convergence checks, so the log evidence may be off by more "
            "than its stated error. Print the fit to see why.",
            ConvergenceWarning,
        )
    if not found.overlaps:
        warn(
            "The log evidence and its error are both unreliable: too few draws lie where the "
            "posterior and its normal approximation overlap. Run more draws, or use jf.compare.",
            ConvergenceWarning,
        )
    for caution in _cautions(bound):
        warn(caution)
    return Evidence(found.log_ratio, found.error)


def _check(bound: Bound) -> None:
    for own in bound.parameters.unknowns:
        if own.no_evidence:
            raise ModelError(own.no_evidence)
    limits.check(limits.EVIDENCE_EFFECTS, bound.effects.size, "For log_evidence, this model")
    if flat := [name for name, prior in bound.given.items() if type(prior).__name__ in _IMPROPER]:
        raise ModelError(
            f"The prior on {', '.join(flat)} is improper, so the evidence is undefined. Fit again "
            "with a proper prior, or use jf.compare."
        )


def _normal_fit(points: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The mean, and the Cholesky factor of the covariance."""
    if not np.isfinite(points).all():
        raise ModelError(
            "Some draws lie at the very edge of a parameter's range, where the density cannot be "
            "evaluated. Fit again with a less vague prior, or use jf.compare."
        )
    size = points.shape[1]
    if len(np.unique(points, axis=0)) <= 2 * size:
        raise ModelError(f"There are too few distinct draws for {size} parameters. Run more draws.")
    return points.mean(axis=0), np.linalg.cholesky(np.atleast_2d(np.cov(points.T)))


def _cautions(bound: Bound) -> list[str]:
    names, is_default = [], []
    for item, entry in zip(bound.parameters.declared, bound.parameter_map.entries, strict=True):
        labels = item.labels
        for rule, elements in zip(entry.rules, entry.elements, strict=True):
            free = [labels[i] for i in elements if rule.is_free]
            names += free
            is_default += [not {label, item.name} & bound.given.keys() for label in free]
    # A draw that overflows counts as far out.
    draws = np.nan_to_num(_prior_positions(bound.parameter_map), nan=np.inf).clip(-1e300, 1e300)
    low, high = np.quantile(draws, [0.25, 0.75], axis=0)
    is_vague = (high - low > _VAGUE_SPREAD) | (np.abs(high) > 1e299)
    described = [
        f"{kind} on {first_few(np.array(names)[chosen])}"
        for kind, chosen in (("the default", np.array(is_default)), ("vague", is_vague))
        if chosen.any()
    ]
    cautions = []
    if described:
        cautions.append(
            f"The prior is {', and '.join(described)}. A Bayes factor is driven by the prior of "
            "any parameter that the two models do not share: one ten times as wide costs 2.3 in "
            "log evidence. Set those priors with care, or use jf.compare."
        )
    if not all(hazard.link.is_normalised for hazard in bound.hazards):
        cautions.append(
            "With constraint='truncate' the prior is cut off and not renormalised, so the log "
            "evidence is too low by an unknown amount. Use constraint='clip' for a Bayes factor."
        )
    return cautions
