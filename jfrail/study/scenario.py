"""One way of making data, and the true values that fits to those data are held to."""

import math
from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd
from jax import Array

from jfrail.assembly.evaluate import to_working
from jfrail.assembly.setup import Setup, assemble
from jfrail.compiling import program
from jfrail.design import build_design
from jfrail.frailty import Frailty
from jfrail.likelihood.base import part_params
from jfrail.model import Model
from jfrail.parts import Params, Part
from jfrail.simulation.censoring import checked_share
from jfrail.simulation.simulator import Simulator, simulator_of
from jfrail.study.fitting import columns_at
from jfrail.study.population import Population, population_of
from jfrail.study.schema import FOLLOW_UP

_VARIANCE = "frailty.variance"


@program
def _variance(frailty: Frailty, params: Params) -> Array:
    return frailty.variance(params)


def _same(one: Part, other: Part) -> bool:
    return type(one) is type(other) and one.settings() == other.settings()


class Scenario:
    def __init__(self, given: Mapping[str, Any]) -> None:
        options = dict(given)
        params, self.stated = options.pop("params"), options.pop("truth")
        share = checked_share(options.get("censoring_rate"))
        source: Simulator | Population
        if "data" in options:
            follow_up = {key: options.pop(key) for key in FOLLOW_UP if key in options}
            source = simulator_of(Model(**options)._setup, **follow_up)
        else:
            options.pop("censoring_rate", None)
            source = population_of(**options)
        self.setup = source.setup
        self.working: Any = to_working(self.setup, params)
        self.source = source.aimed(self.working, share)
        columns = columns_at(self.setup, {key: value[None] for key, value in self.working.items()})
        self.values = {label: values[0] for label, values in columns.items()}
        own = part_params(self.working, "frailty")
        self.values |= {f"frailty.{name}": value for name, value in own.items() if not value.ndim}
        self.variance = float(_variance(self.setup.frailty, own))

    def table(self, rng: np.random.Generator) -> pd.DataFrame:
        return self.source.table(self.working, rng)

    def setup_of(self, model: Mapping[str, Any], table: pd.DataFrame) -> Setup:
        """Just what `jf.Model` makes of the table. What a model leaves out is the scenario's."""
        true = self.setup
        return assemble(
            build_design(model.get("formula", true.design.formula), table),
            model.get("frailty", true.frailty),
            model.get("baseline", true.baseline),
            model.get("link", true.link),
            model.get("priors"),
        )

    def truth(self, fitted: Setup, label: str) -> float:
        """NaN for a parameter that means nothing, or something else, in this scenario."""
        true = self.setup
        if label in self.stated:
            return self.stated[label]
        if label == _VARIANCE and not len(true.frailty.knots) + len(fitted.frailty.knots):
            return self.variance
        if label.startswith("coef"):
            comparable = fitted.link.power == true.link.power
        elif label.startswith("baseline.count"):
            comparable = true.has_change_points
        else:
            role = label.partition(".")[0]
            comparable = _same(fitted.parts[role], true.parts[role])
        return float(self.values.get(label, math.nan)) if comparable else math.nan
