"""What a fit keeps of its criteria, since refits and maxima are slow to find again."""

import re
import warnings
from functools import cached_property

import pandas as pd

from jfrail.core.errors import ConvergenceWarning, ModelError, warn
from jfrail.posterior.comparison import loo
from jfrail.posterior.comparison.criteria import criteria
from jfrail.posterior.comparison.level_units import units_of
from jfrail.posterior.comparison.units import Clusters
from jfrail.posterior.draws import Posterior
from jfrail.posterior.laplace.roughness import roughness
from jfrail.posterior.optimum import optimise

_NO_DIC = "dic is left out, since it would be conditional on the normal effects."


def _for_sampled(problem: str) -> str:
    """Without the closing advice to sample, which has been done."""
    return re.split(r" (?:Use|Or use) sample\(\)", problem)[0]


class Scores:
    def __init__(self, posterior: Posterior) -> None:
        self._posterior = posterior
        self._tables: dict[tuple[str, bool], pd.DataFrame] = {}
        self._units: dict[str, Clusters] = {}

    def units(self, unit: str) -> Clusters:
        if not (isinstance(unit, str) and unit in self._units):
            self._units[unit] = units_of(self._posterior.model, unit)
        return self._units[unit]

    def criteria(self, refit: bool) -> pd.Series:
        table = self.cross_validated("cluster", refit)
        maximum, problems = self._maximum_likelihood
        has_effects = bool(self._posterior.model.effects.terms)
        # Under normal effects, many an ordinary model has no maximum within reach.
        for problem in problems if maximum is not None or not has_effects else ():
            warn(problem, ConvergenceWarning)
        result = criteria(self._posterior, table, maximum)
        if has_effects:
            result.attrs["left_out"] = " ".join([_NO_DIC, *(problems if maximum is None else ())])
        return result

    def pointwise(self, unit: str, refit: bool) -> pd.DataFrame:
        if refit not in (True, False):
            raise ModelError(f"refit must be True or False; got {refit!r}.")
        units, key, posterior = self.units(unit), (unit, refit), self._posterior
        if key not in self._tables:
            self._tables[key] = (
                loo.refitted(posterior, units, self.pointwise(unit, False))
                if refit
                else loo.pointwise(posterior, units)
            )
        return self._tables[key]

    def cross_validated(self, unit: str, refit: bool, opening: str = "") -> pd.DataFrame:
        table, bound = self.pointwise(unit, refit), self._posterior.model
        caution = loo.caution(table, bool(bound.effects.terms))
        for message in (loo.normalisation_caution(bound), caution):
            if message:
                warn(opening + message)
        return table

    @cached_property
    def _maximum_likelihood(self) -> tuple[float | None, list[str]]:
        if any(own.no_optimum for own in self._posterior.model.parameters.unknowns):
            return None, []
        lacking = "aic and bic are left out, for want of a maximum likelihood."
        if rough := roughness(self._posterior.model):
            return None, [f"{lacking} {_for_sampled(rough[0])}"]
        try:
            with warnings.catch_warnings(action="ignore", category=ConvergenceWarning):
                optimum = optimise(self._posterior.model, with_prior=False)
        except ModelError as error:
            return None, [f"{lacking} {_for_sampled(str(error))}"]
        opening = "aic and bic assume a regular maximum of the likelihood, and this is not one."
        return optimum.log_likelihood, [f"{opening} {_for_sampled(x)}" for x in optimum.warnings]
