"""The comparison of several fits."""

from collections.abc import Hashable, Mapping

import pandas as pd

from jfrail.core.errors import ConvergenceWarning, ModelError, warn
from jfrail.data.design.same_data import matching_clusters
from jfrail.model.fit import Fit
from jfrail.posterior.comparison.criteria import ranking


def compare(
    fits: Mapping[Hashable, Fit], refit: bool = False, unit: str = "cluster"
) -> pd.DataFrame:
    """Fits of the same data, ranked by how well each predicts a cluster that it has not seen.

    `elpd_diff`, its standard error `se_diff`, and the log pseudo-Bayes factor `log_pbf` are
    against the first row. `bad_k` counts clusters whose estimates are unreliable, and `refit`
    is as in `Fit.loo`. The fits may differ in anything but their outcomes and what is left out.
    `unit` may name a group, whose levels are then left out whole and predicted as new.
    """
    if not isinstance(fits, Mapping) or not fits:
        raise ModelError("compare takes a dict of fits by name, as in {'gamma': a, 'stable': b}.")
    for name, fit in fits.items():
        if not isinstance(fit, Fit):
            raise ModelError(
                f"{name!r} is a {type(fit).__name__}, not a fit. Make one with jf.fit, "
                "Model.sample or jf.load."
            )
    if unit == "row":
        raise ModelError("compare does not take unit='row'. Sum each fit's loo(unit='row').")
    units = {}
    for name, fit in fits.items():
        try:
            units[name] = fit._scores.units(unit)
        except ModelError as error:
            hint = f" A model with no effects of {unit} needs cluster({unit}) and frailty='none'."
            is_lacking = not fit._posterior.bound.effects.terms
            raise ModelError(f"In {name!r}: {error}{hint * is_lacking}") from None
    designs = {name: own.bound.design for name, own in units.items()}
    first = next(iter(fits))
    places = {
        name: matching_clusters(designs[first], design, (first, name))
        for name, design in designs.items()
    }
    tables = {
        name: fit._scores.cross_validated(unit, refit, f"In {name!r}: ").iloc[places[name]]
        for name, fit in fits.items()
    }
    table = ranking(tables).assign(converged=[not fit._problems for fit in fits.values()])
    if len(unsettled := table.index[~table["converged"]]):
        warn(
            f"The draws of {', '.join(map(repr, unsettled))} failed their convergence checks, so "
            "the ranking may be wrong. Print each fit to see why.",
            ConvergenceWarning,
        )
    table.attrs = {"unit": units[first].noun, "given": {k: x.given for k, x in units.items()}}
    return table.sort_values("elpd_loo", ascending=False, kind="stable")


def cross_validate(fit: Fit, refit: bool, unit: str = "cluster") -> None:
    """Do ahead the part of a comparison that can fail for one fit."""
    fit._scores.pointwise(unit, refit)
