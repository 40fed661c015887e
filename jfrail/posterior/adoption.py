"""A posterior from draws that another sampler made."""

import re
from collections import defaultdict
from collections.abc import Mapping
from typing import Any

import jax
import numpy as np
import pandas as pd
from jax import Array

from jfrail.core import limits
from jfrail.core.compiling import program
from jfrail.core.errors import ModelError, first_few
from jfrail.core.labels import split_outcome
from jfrail.core.parts import Params
from jfrail.density.bound import Bound
from jfrail.density.likelihood import Likelihood
from jfrail.density.model_parameters import ModelParameters
from jfrail.posterior.axes import effect_axes, portable
from jfrail.posterior.draws import EXTERNAL, Posterior
from jfrail.sampling.options import Options


@program
def _centred(
    parameters: ModelParameters, likelihood: Likelihood, draws: Params
) -> tuple[Params, Array]:
    """Through the position, so that a fixed parameter comes out at its fixed value."""

    def one(params: Params) -> tuple[Params, Array]:
        ready, unknowns = parameters.from_user(params)
        position = parameters.position(parameters.map.complete(ready) | unknowns)
        centred, log_prior = parameters.log_prior(position, unknowns)
        return centred, log_prior + likelihood.total(centred)

    return jax.lax.map(one, draws)


def _in_our_order(values: Any, axes: list[list[Any]]) -> np.ndarray:
    """ArviZ's arrays name their axes, and may label coefficients and strata in any order."""
    if hasattr(values, "dims"):
        values = values.transpose("chain", "draw", ..., missing_dims="ignore")
        for dim in set(values.indexes) & set(values.dims) - {"chain", "draw"}:
            theirs = list(map(str, values.indexes[dim]))
            for ours in ([str(label) for label in axis] for axis in axes):
                if sorted(ours) == sorted(theirs):
                    values = values.isel({dim: [theirs.index(label) for label in ours]})
                    break
    return np.asarray(values, float)


def _by_label(name: str, values: Any, axes: Mapping[str, pd.Index]) -> np.ndarray:
    """Normal effects go by their own labels alone, which must be ours if they say anything."""
    if not hasattr(values, "dims"):
        return np.asarray(values, float)
    values = values.transpose("chain", "draw", ..., missing_dims="ignore")
    dims = [dim for dim in values.dims if dim not in ("chain", "draw")]
    if set(dims) == set(axes):
        values, dims = values.transpose(..., *axes), list(axes)
    for dim, labels in zip(dims, axes.values(), strict=False):
        if dim not in values.indexes:
            continue
        theirs, ours = ([str(label) for label in own] for own in (values.indexes[dim], labels))
        is_counted = theirs == [str(place) for place in range(len(theirs))]
        # ArviZ numbers an axis that it was given no labels for.
        if theirs == ours or (is_counted and re.search(r"_dim_\d+$", str(dim))):
            continue
        if sorted(theirs) == sorted(ours):
            values = values.isel({dim: pd.Index(theirs).get_indexer(pd.Index(ours))})
        elif not is_counted:
            raise ModelError(
                f"The draws of {name} have the labels {first_few(theirs)} along {dim}, but this "
                f"model has {first_few(ours)}. Give the same labels, in any order."
            )
    return np.asarray(values, float)


def _arrays(bound: Bound, draws: Any) -> tuple[dict[str, np.ndarray], Any]:
    """The model's parameters among the draws, and their leading shape."""
    parameters, of_effects = bound.parameters, effect_axes(bound)
    shown, found = parameters.shown, getattr(draws, "params", getattr(draws, "posterior", draws))
    if not isinstance(found, Mapping):
        raise ModelError(
            "draws must be a dict from parameter names to arrays shaped (chain, draw, ...), the "
            f"result of the pure interface's sample, or ArviZ data; got a {type(draws).__name__}."
        )
    names = [
        *shown,
        *parameters.effects.keys,
        *(name for own in parameters.unknowns for name in own.names),
    ]
    # Two outcomes may have the same coefficients in different orders.
    axes = defaultdict[str, list[list[Any]]](list)
    for key in (key for key in shown if key not in of_effects):
        axes[split_outcome(key)[0]] += shown[key].axes
    given = {name: found[key] for name in names for key in (portable(name), name) if key in found}
    arrays = {
        name: _by_label(name, own, of_effects[name])
        if name in of_effects
        else _in_our_order(own, axes[split_outcome(name)[0]])
        for name, own in given.items()
    }
    free = [key for key in shown if shown[key].free.any()]
    needs = free + parameters.effects.keys
    if lacking := [key for key in needs if key not in arrays]:
        raise ModelError(f"The draws lack {', '.join(lacking)}. They need {', '.join(needs)}.")
    leading = arrays[free[-1]].shape[: arrays[free[-1]].ndim - len(shown[free[-1]].shape)]
    for name, values in arrays.items():
        if len(leading) not in (1, 2) or values.shape[: len(leading)] != leading or leading[-1] < 4:
            needed = ", ".join(["chain", "draw", *map(str, getattr(shown.get(name), "shape", ()))])
            raise ModelError(
                f"The draws of {name} have shape {values.shape}, but need ({needed}), with the "
                "same chains and at least 4 draws for every parameter."
            )
    for own in parameters.unknowns:
        arrays |= own.adopted(arrays)
    return arrays, leading


def adopted(bound: Bound, draws: Any) -> Posterior:
    parameters, _ = bound.parameters, bound.parameters.free_size
    arrays, leading = _arrays(bound, draws)
    shape, count = (1, *leading)[-2:], int(np.prod(leading))
    limits.check(limits.TOTAL_DRAWS, count, "The run")
    pooled = {name: v.reshape(count, *v.shape[len(leading) :]) for name, v in arrays.items()}
    parameters.checked({name: values[0] for name, values in pooled.items()})
    centred, logdensity = _centred(parameters, bound.likelihood, pooled)
    if len(bad := np.flatnonzero(~np.isfinite(logdensity))):
        chain, draw = divmod(int(bad[0]), shape[1])
        raise ModelError(
            f"{len(bad):,} of the draws are impossible under this model and its priors, the first "
            f"being draw {draw} of chain {chain}. Give parameters in the units of a fit's draws."
        )
    for name, ours in parameters.to_user(centred).items():
        theirs = pooled.get(name, ours).reshape(count, *ours.shape[1:-1], -1 if ours.size else 0)
        ours = ours.reshape(*theirs.shape[:-1], -1 if ours.size else 0)[..., : theirs.shape[-1]]
        # An effect near 0 carries the rounding of the others.
        slack = 1e-5 * np.abs(theirs).max() if name in parameters.effects.keys else 0
        if not np.allclose(theirs, ours, 1e-5, slack, equal_nan=True):
            raise ModelError(
                f"The draws of {name} do not agree with this model, which fixes some of it or "
                "derives it from the rest. Use the priors under which the draws were made."
            )
    extras = getattr(draws, "sample_stats", {})
    divergent = np.asarray(extras.get("diverging", getattr(draws, "divergent", [False] * count)))
    statistics = {
        "logdensity": logdensity,
        "acceptance": np.full(count, np.nan),
        "divergent": divergent,
        "gradients": np.zeros(count),
    }
    report = {"sampler": EXTERNAL, "step_size": np.nan, "warmup": 0, "acceptance": {}}
    report |= {"gradient_evaluations": 0, "compile_seconds": np.nan, "sample_seconds": np.nan}
    return Posterior(
        bound,
        Options(shape[0], shape[1]),
        {name: values.reshape(*shape, *values.shape[1:]) for name, values in centred.items()},
        {name: values.reshape(shape) for name, values in statistics.items()},
        report,
    )
