"""One way of making data, and the true values that fits to those data are held to."""

import math
from collections.abc import Iterable, Mapping
from typing import Any, Protocol

import numpy as np
import pandas as pd
from jax import Array

from jfrail.core.compiling import program
from jfrail.core.labels import whole_name
from jfrail.core.parts import EDITION, Params, Part, part_params
from jfrail.data.design import build_design
from jfrail.data.design.build import design_of
from jfrail.data.design.formula import read_formula
from jfrail.density.bound import BoundModel, bind
from jfrail.density.evaluate import to_centred
from jfrail.frailty import Frailty
from jfrail.model import names
from jfrail.model.model import Model, bound_of
from jfrail.simulation.censoring import checked_share
from jfrail.simulation.effects import refuse_values
from jfrail.simulation.simulator import Simulator, simulator_of
from jfrail.study.estimands import Estimands
from jfrail.study.fitting import columns_at
from jfrail.study.levels import Kept, inherited, labels_of, structures_of
from jfrail.study.population import Population, population_of
from jfrail.study.schema import FOLLOW_UP

_VARIANCE = "frailty.variance"
_ROUNDING = 1e-9


@program
def _moments(frailty: Frailty, params: Params) -> tuple[Array, Array]:
    return frailty.mean(params), frailty.variance(params)


def _has_mean_one(frailty: Frailty, draws: Params) -> bool:
    """Whether the fitted family pins E[W] at 1, as seen at a few of its draws."""
    own, total = part_params(draws, "frailty"), len(draws["coef"])
    some = ({name: value[i] for name, value in own.items()} for i in {0, total // 2, total - 1})
    return all(abs(_moments(frailty, draw)[0] - 1) < _ROUNDING for draw in some)


def _same(one: Part, other: Part) -> bool:
    return type(one) is type(other) and one.settings() == other.settings()


def bound_model(
    model: Mapping[str, Any],
    table: pd.DataFrame,
    defaults: Mapping[str, Any],
    edition: int,
    is_simulated: bool = False,
) -> BoundModel:
    """A model of the table. A frailty that its own formula names comes before the default."""
    chosen, priors = {**defaults, **model}, model.get("priors")
    formula, frailty, effects = (
        chosen["formula"],
        chosen.get("frailty"),
        defaults.get("effects", {}),
    )
    if "formula" in model and effects:
        # As in any fit, a lone (1 | g) is the frailty of a model that names one.
        names_one = "frailty" in model and not model["frailty"].is_constant
        is_frailty = names_one and not read_formula(formula, table.columns).groups
        effects = {} if is_frailty else inherited(effects, formula, table.columns)
    effects = {**effects, **model.get("effects", {})}
    design = (design_of if is_simulated else build_design)(formula, table, effects=tuple(effects))
    has_no_cluster = bool(design.groupings) and design.parsed.cluster is None
    if frailty is None or has_no_cluster or ("formula" in model and design.parsed.frailty):
        named = model.get("frailty", names.DEFAULT_FRAILTY)
        frailty, priors = names.frailty_and_priors(design, named, priors)
    return bind(design, frailty, chosen["baseline"], chosen["link"], priors, edition, effects)


class Source(Protocol):
    """Where a scenario's tables and true values come from."""

    stated: Mapping[str, float]

    def table(self, rng: np.random.Generator) -> pd.DataFrame: ...

    def bound_model(self, model: Mapping[str, Any], table: pd.DataFrame) -> BoundModel: ...

    def truths_at(
        self, fitted: BoundModel | None, draws: Params, labels: Iterable[str]
    ) -> dict[str, float]:
        """For a model with these stacked centred parameters, or for the user's own analysis.

        NaN for a parameter that means nothing, or something else, in this scenario.
        """
        ...


class Scenario(Source):
    def __init__(
        self, given: Mapping[str, Any], edition: int = EDITION, estimands: Estimands | None = None
    ) -> None:
        options, self.edition = dict(given), edition
        params, self.stated = options.pop("params"), options.pop("truth")
        share = checked_share(options.get("censoring_rate"))
        source: Simulator | Population
        if "data" in options:
            follow_up = {key: options.pop(key) for key in FOLLOW_UP if key in options}
            source = simulator_of(bound_of(Model(**options), edition).only, **follow_up)
        else:
            options.pop("censoring_rate", None)
            source = population_of(**options)
        self.bound = source.bound
        self._rows = self.bound.design
        if isinstance(source, Population) and self._rows.groupings:
            self._rows = source.example().design
        refuse_values(self.bound, params)
        self.centred: Any = to_centred(self.bound, params)
        self.source = source.aimed(self.centred, share)
        columns = columns_at(self.bound, {key: value[None] for key, value in self.centred.items()})
        self.values = {label: values[0] for label, values in columns.items()}
        own = part_params(self.centred, "frailty")
        self.values |= {f"frailty.{name}": value for name, value in own.items() if not value.ndim}
        for term in self.bound.effects.terms:
            law = [np.ravel(self.centred[term.name_of(name)]) for name in term.parameters]
            self.values |= dict(zip(labels_of(term), np.concatenate(law), strict=True))
        self.mean, self.variance = map(float, _moments(self.bound.frailty, own))
        self.estimands = estimands or Estimands({})
        self._derived: dict[float, dict[str, float]] = {}

    def table(self, rng: np.random.Generator) -> pd.DataFrame:
        return self.source.table(self.centred, rng)

    def bound_model(self, model: Mapping[str, Any], table: pd.DataFrame) -> BoundModel:
        """A part that the model leaves out is the scenario's, knots and all."""
        true = self.bound
        defaults = {"formula": true.design.formula, "link": true.link, **true.parts}
        defaults["effects"] = structures_of(true)
        if true.effects.terms and true.design.cluster_name is None:
            # A cluster() that the model adds must not be left without a frailty.
            parsed = read_formula(model.get("formula", true.design.formula), table.columns)
            defaults["frailty"] = None if parsed.cluster else true.frailty
        return bound_model(model, table, defaults, self.edition, is_simulated=True)

    def truths_at(
        self, fitted: BoundModel | None, draws: Params, labels: Iterable[str]
    ) -> dict[str, float]:
        true = self.bound
        # Only W h0 is identified, so a family of mean 1 sees W / E[W] and the baseline E[W] h0.
        if fitted is None or true.frailty.is_constant or _same(fitted.frailty, true.frailty):
            scale = 1.0
        elif math.isfinite(self.mean) and _has_mean_one(fitted.frailty, draws):
            scale = self.mean
        else:
            scale = math.nan
        if fitted is None:
            known = {**self.derived(scale), **self.stated}
            return {x: float(known.get(x, self.values.get(x, math.nan))) for x in labels}
        kept = Kept(true, self._rows, fitted)
        level = scale if kept.level else math.nan
        known = {**kept.effects(self.values), **self.derived(level), **self.stated}

        def truth(label: str) -> float:
            if label.startswith("frailty."):
                return self._truth(fitted, label, scale) if kept.frailty else math.nan
            return math.nan if label.startswith("effects.") else self._truth(fitted, label, level)

        return {x: known[x] if x in known else truth(x) for x in labels}

    def derived(self, scale: float) -> dict[str, float]:
        """The estimands' true values, for a fit whose W is the scenario's over `scale`."""
        key, estimands = 0.0 if math.isnan(scale) else scale, self.estimands
        if key not in self._derived:
            point = {name: value[None] for name, value in self.centred.items()}
            values = estimands.at(self.bound, point, key or 1.0)[:, 0].tolist()
            found = dict(zip(estimands.labels(self.bound), values, strict=True))
            for label, estimand in estimands.asked.items():
                # A given W cancels from a ratio of proportional hazards, whatever its scale.
                cancels = len(estimand.subjects) == 2 and self.bound.link.is_proportional
                if label not in found or not (key or estimand.frailty is None or cancels):
                    found[label] = math.nan
            self._derived[key] = found
        return self._derived[key]

    def _truth(self, fitted: BoundModel, label: str, scale: float) -> float:
        true, value = self.bound, float(self.values.get(label, math.nan))
        role, _, name = whole_name(label).partition(".")
        if label == _VARIANCE and not len(true.frailty.knots) + len(fitted.frailty.knots):
            return self.variance / scale**2
        if role == "coef":
            return value if fitted.link.scale == true.link.scale else math.nan
        if label.startswith(tuple(fitted.parameters.further_priors)):
            return value
        if not _same(fitted.parts[role], true.parts[role]):
            return math.nan
        if role == "frailty" or abs(scale - 1) < _ROUNDING:
            return value
        levels = [key for key, declared in true.baseline.parameters.items() if declared.multiplier]
        if not levels:  # A multiple of this baseline is not of its family.
            return math.nan
        return value * scale if name in levels else value
