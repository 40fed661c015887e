"""The comparison of several fits."""

from collections.abc import Hashable, Mapping, Sequence
from typing import Any

import pandas as pd

from jfrail.core.errors import ConvergenceWarning, ModelError, warn
from jfrail.model.fit import Fit
from jfrail.posterior.comparison.criteria import ranking, taken_together
from jfrail.posterior.comparison.matching import matching_units, together
from jfrail.posterior.comparison.units import Clusters


def _fits_in(name: Hashable, entry: object) -> list[Fit]:
    fits: list[Any] = list(entry) if isinstance(entry, list | tuple) and entry else [entry]
    for fit in fits:
        if not isinstance(fit, Fit):
            verb = "is" if fit is entry else "holds"
            raise ModelError(
                f"{name!r} {verb} a {type(fit).__name__}, not a fit. Make one with jf.fit, "
                "Model.sample or jf.load."
            )
    return fits


def _units(name: Hashable, fit: Fit, unit: str) -> Clusters:
    try:
        return fit._scores.units(unit)
    except ModelError as error:
        hint = f" A model with no effects of {unit} needs cluster({unit}) and frailty='none'."
        is_lacking = not fit._posterior.model.effects.terms
        raise ModelError(f"In {name!r}: {error}{hint * is_lacking}") from None


def compare(
    fits: Mapping[Hashable, Fit | Sequence[Fit]], refit: bool = False, unit: str = "cluster"
) -> pd.DataFrame:
    """Fits of the same data, ranked by how well each predicts a cluster that it has not seen.

    `elpd_diff`, its standard error `se_diff`, and the log pseudo-Bayes factor `log_pbf` are
    against the first row. `bad_k` counts clusters whose estimates are unreliable, and `refit`
    is as in `Fit.loo`. The fits may differ in anything but their outcomes and what is left out.
    `unit` may name a group, whose levels are then left out whole and predicted as new.

    A cluster is left out with all its outcomes. A list of separate fits, one for each outcome, may
    stand as one entry: the model in which those outcomes are independent.
    """
    if not isinstance(fits, Mapping) or not fits:
        raise ModelError("compare takes a dict of fits by name, as in {'gamma': a, 'stable': b}.")
    entries = {name: _fits_in(name, entry) for name, entry in fits.items()}
    if unit == "row":
        raise ModelError("compare does not take unit='row'. Sum each fit's loo(unit='row').")
    units = {name: [_units(name, fit, unit) for fit in own] for name, own in entries.items()}
    data = {name: together([x.bound.design for x in own], name) for name, own in units.items()}
    first = next(iter(fits))
    orders = {name: matching_units(data[first][0], data[name][0], (first, name)) for name in fits}
    tables = {}
    for name, own in entries.items():
        parts = [fit._scores.cross_validated(unit, refit, f"In {name!r}: ") for fit in own]
        tables[name] = taken_together(parts, data[name][1]).iloc[orders[name]]
    converged = [not any(fit._problems for fit in own) for own in entries.values()]
    table = ranking(tables).assign(converged=converged)
    if len(unsettled := table.index[~table["converged"]]):
        warn(
            f"The draws of {', '.join(map(repr, unsettled))} failed their convergence checks, so "
            "the ranking may be wrong. Print each fit to see why.",
            ConvergenceWarning,
        )
    given = {name: "; ".join(dict.fromkeys(x.given for x in own)) for name, own in units.items()}
    table.attrs = {"unit": units[first][0].noun, "given": given}
    return table.sort_values("elpd_loo", ascending=False, kind="stable")


def cross_validate(fit: Fit, refit: bool, unit: str = "cluster") -> None:
    """Do ahead the part of a comparison that can fail for one fit."""
    fit._scores.pointwise(unit, refit)
