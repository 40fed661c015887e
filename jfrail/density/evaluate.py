"""Compiled evaluations of a model at given parameters."""

from collections.abc import Mapping
from typing import Any

import jax
import numpy as np
from jax import Array

from jfrail.core.arrays import as_key, is_traced, seed_from
from jfrail.core.compiling import program
from jfrail.core.errors import some
from jfrail.core.parts import Params
from jfrail.density.bound import Bound
from jfrail.density.likelihood import Likelihood
from jfrail.density.model_parameters import ModelParameters
from jfrail.density.parameters.map import ParameterMap
from jfrail.density.target import ModelTarget
from jfrail.density.targets import conditional_target


@program
def _complete(parameter_map: ParameterMap, params: Params) -> dict[str, Array]:
    return parameter_map.complete(params)


@program
def _per_slot(likelihood: Likelihood, params: Params) -> Array:
    return likelihood.per_slot(params)


@program
def _at_start(target: ModelTarget) -> tuple[Params, Array, Params]:
    params, log_prior, _ = target.parameter_map.forward(target.start())
    return params, log_prior, target.kept(target.latent)


@program
def _draw(parameters: ModelParameters, seed: Array) -> dict[str, Array]:
    return parameters.draw(as_key(seed))


def lent(tree: Any) -> Any:
    """New views of a model's arrays, for code that runs in the caller's precision.

    JAX remembers the float32 copy of an array that a trace has captured, and would then pass
    that copy to our float64 programs.
    """
    return jax.tree.map(lambda leaf: leaf.view() if isinstance(leaf, np.ndarray) else leaf, tree)


def drawn_from_prior(bound: Bound, rng: np.random.Generator) -> dict[str, np.ndarray]:
    """One set of centred parameters."""
    return _draw(bound.parameters, seed_from(rng))


def to_centred(bound: Bound, params: Mapping[str, Any]) -> dict[str, np.ndarray]:
    """Centred parameters from the user's, which are checked first."""
    values, places = bound.parameters.checked(params)
    parameter_map = lent(bound.parameter_map) if is_traced(params) else bound.parameter_map
    return _complete(parameter_map, values) | places


def cluster_log_likelihood(bound: Bound, centred: Params) -> np.ndarray:
    held = bound.likelihood, bound.cluster_slots
    likelihood, slots = lent(held) if is_traced(centred) else held
    return _per_slot(likelihood, centred)[slots]


def why_not_finite(bound: Bound) -> str:
    """Which term or clusters make the log density infinite or undefined at the start."""
    parameters = bound.parameters
    target = conditional_target(parameters, parameters.unknowns, bound.all_data, bound.likelihood)
    params, log_prior, unknowns = _at_start(target)
    unknowns |= {own.key: np.zeros((own.count, len(own.columns))) for own in bound.effects.terms}
    opening = "The log density is not finite at any starting point"
    for key, value in params.items():
        if not np.all(np.isfinite(value)):
            return f"{opening}: {key} starts at {value.squeeze()}. Check its prior and units."
    if not np.isfinite(log_prior):
        return (
            f"{opening}: a prior gives no weight to the data's own scale. Check the priors on "
            f"{', '.join(bound.given)} against the units of time and of the covariates."
        )
    bad = bound.design.clusters[~np.isfinite(cluster_log_likelihood(bound, params | unknowns))]
    if not len(bad):
        return f"{opening}: its gradient is undefined. Check any family or prior of your own."
    listed = some([str(label) for label in bad], 5)
    return (
        f"{opening}: the likelihood of cluster {listed} is zero or undefined. Check those rows' "
        "times and offsets, and any parameter that you fixed."
    )
