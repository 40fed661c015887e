"""What plots and the command need of a fit beyond its public methods, as tables and values."""

from dataclasses import replace
from functools import cached_property
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from jfrail.core.labels import prefix_of
from jfrail.core.parts import Prior, Walk, part_params
from jfrail.data.design import Covariates, Design
from jfrail.data.design.joint import JointDesign
from jfrail.data.design.subjects import history_of
from jfrail.density.moves.change_points import COUNT
from jfrail.density.parameters.priors import DefaultPrior
from jfrail.plots.base import Facts, View
from jfrail.posterior.change_points import change_points_of
from jfrail.posterior.checks.histories import by_history
from jfrail.posterior.checks.incidence import with_earlier_events
from jfrail.posterior.checks.outcomes import chosen
from jfrail.posterior.checks.residuals import cox_snell_curve
from jfrail.posterior.comparison.matching import matching_units
from jfrail.posterior.frailty_density import FrailtyDensity, densities
from jfrail.posterior.prediction.curves import PredictionRequest
from jfrail.posterior.prediction.quantities import KINDS, EachRow
from jfrail.posterior.prediction.request import follow_up
from jfrail.posterior.summary import hpd, reported

if TYPE_CHECKING:
    from jfrail.model.fit import Fit

_MOST_CELLS = 4_000_000
_MOST_WHOLE_ROWS = 1000
# Dynamic frailty and Box-Cox links need a numerical integral in every cell.
_INTEGRAL_COST = 200
_LOADING_COST = 50
_MOST_REFITS, _MOST_REFIT_SECONDS = 3, 20
# The seconds that each refit with a free loading spends before it samples.
_LOADED_COMPILING = 10


class FitView:
    """`jfrail.plots.base.View` says what each member is."""

    def __init__(self, fit: "Fit", name: str | None = None) -> None:
        self.fit, self._posterior, model = fit, fit._posterior, fit._posterior.model
        self._name = name = name or next(iter(model.outcomes))
        bound = model.outcomes[name]
        self.facts = Facts(
            outcome=name or None,
            joint=model.design if isinstance(model.design, JointDesign) else None,
            loading=model.known_loading(name),
            design=bound.design,
            followed=by_history(bound.design),
            history=history_of(bound.design),
            baseline=bound.baseline.name,
            frailty=bound.frailty.name,
            has_frailty=not bound.frailty.is_constant,
            knots=np.asarray(bound.frailty.knots, float),
            is_proportional=bound.link.is_proportional,
            power=bound.hazard.link.settings().get("power", 0.0),
            has_change_points=change_points_of(bound) is not None,
            count_is_fixed=isinstance(bound.given.get(COUNT), np.ndarray),
            structures={group: own.name for group, own in model.levels.structures.items()},
        )

    def outcomes(self, name: Any = None) -> list["FitView"]:
        return [self._views[own] for own in chosen(self._posterior.model, name)]

    @cached_property
    def _views(self) -> dict[str, "FitView"]:
        names = self._posterior.model.outcomes
        return {name: self if name == self._name else FitView(self.fit, name) for name in names}

    def alone(self) -> "Fit":
        return type(self.fit)(self._posterior.of_outcome(self._name))

    def by_earlier_events(self, column: str) -> "FitView":
        assert self.facts.joint is not None
        model = self._posterior.model.with_design(with_earlier_events(self.facts.joint, column))
        return FitView(type(self.fit)(replace(self._posterior, model=model)))

    def for_checks(
        self, cells: int, fewest: int = 200, clusters: np.ndarray | None = None
    ) -> tuple["Fit", str]:
        # The checks of several outcomes thin the draws themselves, and keep their frailties.
        return (self.fit, "") if self.facts.joint else self.affordable(cells, fewest, clusters)

    def affordable(
        self, cells: int, fewest: int = 200, clusters: np.ndarray | None = None
    ) -> tuple["Fit", str]:
        posterior, cost = self._posterior, 1
        hazards = posterior.model.hazards
        if len(self.facts.knots) or not all(own.link.is_proportional for own in hazards):
            cost = _INTEGRAL_COST
        elif any(own.fixed_loading is None for own in hazards):
            cost = _LOADING_COST
        are_own = self.facts.followed is self.facts.design
        if clusters is not None and are_own and cost * cells > _MOST_WHOLE_ROWS:
            # Given a draw, clusters are independent, so the others can be left out.
            design = self.facts.design.of_clusters(np.unique(clusters))
            posterior = replace(posterior, model=posterior.model.with_design(design))
            cells = len(design.table)
        total, note = posterior.options.chains * posterior.options.draws, ""
        if total > (most := max(fewest, _MOST_CELLS // (cost * cells))):
            kept = np.linspace(0, total - 1, most).round().astype(int)
            centred = {name: value[kept][None] for name, value in posterior.pooled.items()}
            options = replace(posterior.options, chains=1, draws=most)
            posterior = replace(posterior, centred=centred, options=options)
            note = f"From {most:,} of the {total:,} draws."
        return type(self.fit)(posterior), note

    def warnings(self) -> list[str]:
        return self.fit._warnings

    def left_out(self) -> Design | JointDesign:
        return self.fit._scores.units("cluster").bound.design

    def places_in(self, other: View) -> np.ndarray:
        own, theirs = (list(view.left_out().outcomes.items()) for view in (self, other))
        return matching_units(own, theirs, ("this fit", "other"))

    def refit_is_quick(self) -> bool:
        if self.fit._problems:
            return False
        count = np.sum(~self.fit._scores.pointwise("cluster", False)["reliable"])
        is_loaded = any(own.fixed_loading is None for own in self._posterior.model.hazards)
        seconds = count * (self._posterior.report["sample_seconds"] + _LOADED_COMPILING * is_loaded)
        return bool(count <= _MOST_REFITS and seconds <= _MOST_REFIT_SECONDS)

    def priors(self) -> list[tuple[str, str, bool]]:
        bound = self._posterior.model
        priors = bound.parameters.in_force(bound.given)
        return [(name, _prior_words(prior), name in bound.given) for name, prior in priors.items()]

    def run(self) -> tuple[str, int]:
        return self._posterior.report["sampler"], self._posterior.options.seed

    def divergent(self) -> np.ndarray:
        return self._posterior.statistics["divergent"]

    def chains(self) -> dict[str, np.ndarray]:
        return reported(self._posterior)

    def coefficients(self) -> pd.DataFrame:
        coef = self._posterior.pooled[f"{prefix_of(self._name)}coef"].T
        above = np.where(np.ptp(coef, axis=1) > 0, np.mean(coef > 0, axis=1), np.nan)
        values = np.column_stack([coef.mean(axis=1), np.median(coef, axis=1), *hpd(coef), above])
        columns = ["mean", "median", "low", "high", "above_zero"]
        return pd.DataFrame(values, self.facts.design.coef_names, columns)

    def jumps(self) -> np.ndarray:
        posterior = self._posterior.of_outcome(self._name)
        breaks = posterior.bound.baseline.breaks(part_params(posterior.pooled, "baseline"))
        return np.unique([] if breaks is None else np.asarray(breaks))

    def typical_hazard(self, times: np.ndarray, strata: np.ndarray, frailty: Any) -> pd.DataFrame:
        alone = self._posterior.of_outcome(self._name)
        asked = PredictionRequest(alone, times, "hazard", frailty, 0.0, False, 0.95)
        own, count = self.facts.design.covariates, len(strata)
        x, offset = np.tile(own.x.mean(axis=0), (count, 1)), np.full(count, own.offset.mean())
        z = None if own.z is None else np.tile(own.z.mean(axis=0), (count, 1))
        covariates = Covariates(x, offset, strata, np.full(count, -1), z=z)
        subjects = EachRow(asked.predictor, covariates, 0.0)
        at_zero = ", effects 0" * (z is not None)
        word = asked.source if isinstance(asked.source, str) else f"{asked.source:g}{at_zero}"
        last = follow_up(alone.bound, covariates)
        labels = pd.DataFrame({"row": strata, "frailty": word, "last": last})
        return asked.table(
            lambda rows, at: KINDS["hazard"](subjects, rows, at), asked.kinds(subjects), labels
        )

    def densities(self, name: str) -> list[FrailtyDensity]:
        return list(densities(name, self._posterior))

    def cox_snell_curve(self, residuals: pd.DataFrame) -> pd.DataFrame:
        return cox_snell_curve(self._posterior.model.outcomes[self._name], residuals)


def _prior_words(prior: Any) -> str:
    if isinstance(prior, DefaultPrior):
        return _prior_words(prior.prior) + (f" on {prior.quantity}" if prior.quantity else "")
    if isinstance(prior, np.ndarray | int | float):
        return "Fixed at " + ", ".join(f"{value:g}" for value in np.ravel(prior))
    return repr(prior) if isinstance(prior, Prior | Walk) else f"A {type(prior).__name__} prior"
