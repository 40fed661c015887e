"""Draws as ArviZ lays them out: groups of variables with named, labelled dimensions."""

from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from jfrail import __version__
from jfrail.core.errors import require, warn
from jfrail.core.labels import prefix_of, split_outcome
from jfrail.core.parts import draw_count
from jfrail.posterior.axes import effect_axes, portable
from jfrail.posterior.draws import Posterior

STATISTICS = {
    "divergent": "diverging",
    "logdensity": "lp",
    "acceptance": "acceptance_rate",
    "gradients": "n_steps",
}
"""ArviZ's names for the sampler's statistics."""
LIBRARY = {"inference_library": "jfrail", "inference_library_version": __version__}

_DRAWS = ("chain", "draw")
_MOST_UNASKED_BYTES = 10**9


class NetcdfGroup(NamedTuple):
    variables: dict[str, tuple[tuple[str, ...], np.ndarray]]
    coordinates: dict[str, np.ndarray]

    @property
    def sizes(self) -> dict[str, int]:
        return {
            axis: size
            for axes, values in self.variables.values()
            for axis, size in zip(axes, values.shape, strict=True)
        }


def _group(variables: dict[str, tuple[tuple[str, ...], np.ndarray]], **labels: Any) -> NetcdfGroup:
    sizes = NetcdfGroup(variables, {}).sizes
    return NetcdfGroup(
        variables,
        {axis: np.asarray(labels.get(axis, np.arange(size))) for axis, size in sizes.items()},
    )


def _plain(labels: pd.Index) -> np.ndarray:
    """Numbers as they are, and anything else as text that NetCDF can hold."""
    if (values := np.asarray(labels)).dtype.kind in "iuf":
        return values
    texts = (str(label).encode(errors="backslashreplace").decode() for label in labels)
    return np.array([text.replace("\0", r"\0") for text in texts], object)


def groups_of(posterior: Posterior) -> dict[str, NetcdfGroup]:
    of_effects, variables = effect_axes(posterior.model), {}
    labels = {axis: _plain(own) for axes in of_effects.values() for axis, own in axes.items()}
    for outcome, design in posterior.model.design.outcomes.items():
        prefix = portable(prefix_of(outcome))
        labels[f"{prefix}coefficient"] = _plain(pd.Index(design.coef_names))
        if design.strata is not None:
            labels[f"{prefix}stratum"] = _plain(design.strata)
    for name, values in posterior.draws.items():
        axes, (prefix, short) = (*_DRAWS, *of_effects.get(name, ())), split_outcome(portable(name))
        if short.startswith("baseline.") and f"{prefix}stratum" in labels:
            axes += (f"{prefix}stratum",)
        if values.ndim > len(axes):
            axes += (prefix + ("coefficient" if short == "coef" else f"{short}_index"),)
        # NetCDF reads a dimension of length 0 as an unlimited one.
        if values.size:
            variables[portable(name)] = (axes, values)
    statistics = {STATISTICS.get(k, k): (_DRAWS, v) for k, v in posterior.statistics.items()}
    return {"posterior": _group(variables, **labels), "sample_stats": _group(dict(statistics))}


def _log_likelihood(posterior: Posterior) -> NetcdfGroup:
    from jfrail.posterior.comparison.units import Clusters

    clusters, shape = Clusters(posterior.model), (posterior.options.chains, posterior.options.draws)
    values = np.empty((shape[0] * shape[1], len(clusters.labels)))
    for chunk in clusters.chunks(len(values)):
        values[:, chunk] = clusters.log_likelihood(chunk, posterior.pooled).T
    variable = ((*_DRAWS, "cluster"), values.reshape(*shape, -1))
    return _group({"outcome": variable}, cluster=_plain(clusters.labels))


def to_arviz(posterior: Posterior, log_likelihood: bool | None) -> Any:
    arviz = require("arviz", "arviz")
    import xarray

    groups = groups_of(posterior)
    if log_likelihood is None:
        size = 8 * draw_count(posterior.pooled) * len(posterior.model.design.clusters)
        log_likelihood = size <= _MOST_UNASKED_BYTES
        if not log_likelihood:
            warn(
                f"The log likelihood would take {size / 1e9:.2g} GB, and is left out. Pass "
                "log_likelihood=True to have it, or use fit.loo(), which needs far less."
            )
    if log_likelihood:
        groups["log_likelihood"] = _log_likelihood(posterior)
    datasets = {
        # Copied, so that work in place on the result leaves the fit alone.
        name: xarray.Dataset(*group, attrs=LIBRARY).copy(deep=name != "log_likelihood")
        for name, group in groups.items()
    }
    if arviz.__version__.startswith("0."):
        return arviz.InferenceData(**datasets)
    return xarray.DataTree.from_dict(datasets)
