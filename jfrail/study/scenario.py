"""One way of making data, and the true values that fits to those data are held to."""

import math
from collections.abc import Iterable, Mapping
from typing import Any, Protocol

import numpy as np

from jfrail.core.errors import ModelError
from jfrail.core.parts import EDITION, Params
from jfrail.data.design import Design
from jfrail.data.design.joint import JointDesign
from jfrail.data.design.several import read_design
from jfrail.density.bound import Bound
from jfrail.density.evaluate import to_centred
from jfrail.model.model import Model, bound_of
from jfrail.simulation.censoring import checked_share
from jfrail.simulation.effects import refuse_values
from jfrail.simulation.simulator import simulator_of
from jfrail.study.estimands import Estimands
from jfrail.study.levels import structures_of
from jfrail.study.matching import Match, Matches, by_events, by_name
from jfrail.study.models import Tables, bound_model, needs_subjects
from jfrail.study.population import population_of
from jfrail.study.recruits import Population
from jfrail.study.schema import FOLLOW_UP
from jfrail.study.template import loadings_in
from jfrail.study.truths import Meanings, Truth


class Source(Protocol):
    """Where a scenario's tables and true values come from."""

    stated: Mapping[str, float]

    def table(self, rng: np.random.Generator) -> Tables: ...

    def bound_model(self, model: Mapping[str, Any], table: Tables) -> Bound: ...

    def matches(self, model: Mapping[str, Any], design: Design | JointDesign) -> Matches:
        """For the design of a model that `bound_model` has made."""
        ...

    def truths_at(
        self,
        fitted: Bound | None,
        draws: Params,
        labels: Iterable[str],
        matches: Matches | None = None,
    ) -> dict[str, float]:
        """For a model with these stacked centred parameters, or for the user's own analysis.

        NaN for a parameter that means nothing, or something else, in this scenario.
        """
        ...


def _source_of(options: dict[str, Any], loadings: dict[str, Any], edition: int) -> Any:
    """What draws a scenario's tables: a population, or the simulator of a data set."""
    if "data" not in options:
        options.pop("censoring_rate", None)
        return population_of(**options, loadings=loadings)
    own = [x for x in FOLLOW_UP if x != "subject" or not needs_subjects(options["formula"])]
    follow_up = {key: options.pop(key) for key in own if key in options}
    model = Model(**options, priors=loadings)
    return simulator_of(bound_of(model, edition), **follow_up)


class Scenario(Source):
    def __init__(
        self, given: Mapping[str, Any], edition: int = EDITION, estimands: Estimands | None = None
    ) -> None:
        options, self.edition = dict(given), edition
        params, self.stated = options.pop("params"), options.pop("truth")
        params, loadings = loadings_in(params, options.get("frailty", "gamma"))
        share = checked_share(options.get("censoring_rate"))
        source = _source_of(options, loadings, edition)
        self.bound: Bound = source.bound
        rows = design = self.bound.design
        if isinstance(source, Population) and rows.groupings:
            rows = source.example().design
        refuse_values(self.bound, params)
        self.centred: Any = to_centred(self.bound, params)
        self.source = source.aimed(self.centred, share)
        self.truth = Truth(self.bound, self.centred, rows)
        self.estimands = estimands or Estimands({})
        self._derived: dict[float, dict[str, float]] = {}
        self._matches: dict[Any, Matches] = {}

        outcomes = self.bound.outcomes
        self.request = design.request
        self._defaults = {
            "request": self.request,
            "subject": given.get("subject") if "data" in given else "subject",
            "formulas": {name: own.design.formula for name, own in outcomes.items() if name},
            "terminal": () if isinstance(design, Design) else design.terminal,
            "loaded": [key.removesuffix(".loading") for key in loadings],
            "frailty": self.bound.frailty,
            "lacks_cluster": bool(design.groupings) and design.cluster_name is None,
            "baseline": {name: own.baseline for name, own in outcomes.items()},
            "link": {name: own.link for name, own in outcomes.items()},
            "effects": structures_of(self.bound),
        }

    def table(self, rng: np.random.Generator) -> Tables:
        return self.source.table(self.centred, rng)

    def bound_model(self, model: Mapping[str, Any], table: Tables) -> Bound:
        """A part that the model leaves out is the scenario's, knots and all."""

        def match(design: Design | JointDesign) -> Matches:
            if (key := _key(model, design)) not in self._matches:
                self._matches[key] = self._matched(design, table)
            found = self._matches[key]
            if "formula" not in model and "" in found and not found[""].same_clock:
                raise ModelError(
                    f"The clock of {found[''].outcome!r} starts on entering its state, which a "
                    "model of it alone cannot know. Give the model a formula too, with an outcome "
                    "such as Surv(stop - start, status)."
                )
            return found

        return bound_model(model, table, self._defaults, self.edition, match, is_simulated=True)

    def matches(self, model: Mapping[str, Any], design: Design | JointDesign) -> Matches:
        return self._matches[_key(model, design)]

    def _matched(self, design: Design | JointDesign, table: Tables) -> Matches:
        true = self.bound.design
        if isinstance(design, Design) and isinstance(true, Design):
            # Any model of an only outcome is taken to be about it, even one of coarser times.
            return {"": Match("", design.parsed.gaps == true.parsed.gaps)}
        return by_events(
            design, read_design(self.request, table, effects=(*self._defaults["effects"],))
        )

    def truths_at(
        self,
        fitted: Bound | None,
        draws: Params,
        labels: Iterable[str],
        matches: Matches | None = None,
    ) -> dict[str, float]:
        if fitted is None:
            known = {**self.truth.values, **self.derived(1.0), **self.stated}
            return {label: float(known.get(label, math.nan)) for label in labels}
        matches = by_name(fitted.design) if matches is None else matches
        meanings = Meanings(self.truth, fitted, draws, matches)
        known = {
            **self.derived(meanings.scale if meanings.keeps_level else math.nan),
            **self.stated,
        }
        return {label: known[label] if label in known else meanings.of(label) for label in labels}

    def derived(self, scale: float) -> dict[str, float]:
        """The estimands' true values, for a fit whose W is the scenario's over `scale`."""
        key, estimands = 0.0 if math.isnan(scale) else scale, self.estimands
        if key not in self._derived:
            point = {name: value[None] for name, value in self.centred.items()}
            values = estimands.at(self.bound, point, key or 1.0)[:, 0].tolist()
            found = dict(zip(estimands.labels(self.bound), values, strict=True))
            is_proportional = all(own.link.is_proportional for own in self.bound.hazards)
            for label, estimand in estimands.asked.items():
                # A given W cancels from a ratio of proportional hazards, whatever its scale.
                cancels = len(estimand.subjects) == 2 and is_proportional
                if label not in found or not (key or estimand.frailty is None or cancels):
                    found[label] = math.nan
            self._derived[key] = found
        return self._derived[key]


def _key(model: Mapping[str, Any], design: Design | JointDesign) -> tuple[Any, ...]:
    """All that decides which outcomes a model's are."""
    return model.get("outcome"), *((name, own.formula) for name, own in design.outcomes.items())
