"""A posterior from draws that another sampler made."""

from collections.abc import Mapping
from typing import Any

import jax
import numpy as np
from jax import Array

from jfrail.core import limits
from jfrail.core.compiling import program
from jfrail.core.errors import ModelError
from jfrail.core.parts import Params
from jfrail.density.bound import BoundModel
from jfrail.density.likelihood import Likelihood
from jfrail.density.model_parameters import ModelParameters
from jfrail.posterior.draws import EXTERNAL, Posterior
from jfrail.sampling.options import Options


@program
def _centred(
    parameters: ModelParameters, likelihood: Likelihood, draws: Params
) -> tuple[Params, Array]:
    """Through the position, so that a fixed parameter comes out at its fixed value."""

    def one(params: Params) -> tuple[Params, Array]:
        ready, unknowns = parameters.from_user(params)
        centred, log_prior = parameters.log_prior(parameters.position(ready, unknowns), unknowns)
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


def _arrays(parameters: ModelParameters, draws: Any) -> tuple[dict[str, np.ndarray], Any]:
    """The model's parameters among the draws, and their leading shape."""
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
    axes = [axis for own in shown.values() for axis in own.axes]
    arrays = {name: _in_our_order(found[name], axes) for name in names if name in found}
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


def adopted(bound: BoundModel, draws: Any) -> Posterior:
    parameters, _ = bound.parameters, bound.parameters.free_size
    arrays, leading = _arrays(parameters, draws)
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
