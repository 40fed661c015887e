"""Try every model on an early replicate, so that a slip in the study is refused at once."""

import functools
from collections.abc import Callable, Mapping
from typing import Any, TypeVar

import numpy as np

from jfrail.core.errors import JfrailError, ModelError, choices
from jfrail.core.labels import short_name
from jfrail.density.bound import Bound
from jfrail.posterior.comparison.loo import normalisation_caution
from jfrail.study import functions, maximum_likelihood
from jfrail.study.estimands import Estimands
from jfrail.study.folder import Record
from jfrail.study.matching import Matches, relabelled
from jfrail.study.models import Tables
from jfrail.study.scenario import Scenario, Source

_TRIALS = 20
_Result = TypeVar("_Result")


def _first(what: str, task: Callable[[int], _Result]) -> tuple[int, _Result]:
    """The first replicate on which the task succeeds, and its result."""
    for index in range(_TRIALS):
        try:
            return index, task(index)
        except functions.WrongResult:
            raise
        except Exception as error:
            last = error
    opening = f"{what} on each of the first {_TRIALS} replicates."
    if isinstance(last, JfrailError):
        raise type(last)(f"{opening} {last}")
    raise ModelError(f"{opening} {type(last).__name__}: {last}") from last


class Trial:
    """`streams(kind, index, *model)` gives a replicate's random numbers, for "data" or "fit"."""

    def __init__(
        self,
        source: Source,
        models: Mapping[str, Mapping[str, Any]],
        estimands: Estimands,
        streams: Callable[..., np.random.Generator],
    ) -> None:
        self.source, self.models, self.streams = source, models, streams
        self.table = functools.cache(self._table)
        self.bounds: dict[str, Bound] = {}
        self.fingerprints: dict[str, Record] = {}
        labels, answered = list(estimands.asked), set[str]()
        if isinstance(source, functions.Generated):
            index, table = _first("the generator failed", self.table)
            self.fingerprints["the generator"] = functions.fingerprint(
                "generator", source.generator, table, lambda: self._table(index)
            )
        for name, model in models.items():
            if "analysis" in model:
                labels += self._analysed(name)
                continue
            task = functools.partial(self._bound, model)
            self.bounds[name] = bound = _first(f"model {name!r} failed", task)[1]
            if "method" in model:
                maximum_likelihood.check(bound)
            matches = source.matches(model, bound.design)
            estimands.check(bound.design, matches)
            answered.update(estimands.labels(bound, matches))
            own = (label for item in bound.parameters.declared for label in item.labels)
            labels += relabelled(dict.fromkeys(own), matches)
        if isinstance(source, Scenario):
            estimands.check(source.bound.design)
        elif len(self.bounds) == len(models):
            for label in (x for x, own in estimands.asked.items() if own.of and x not in answered):
                raise ModelError(f"No model has the outcome or state of the estimand {label}.")
        self._check_stated(labels)

    def _table(self, index: int) -> Tables:
        return self.source.table(self.streams("data", index))

    def _bound(self, model: Mapping[str, Any], index: int) -> Bound:
        bound = self.source.bound_model(model, self.table(index))
        _ = bound.parameters.free_size
        return bound

    def _analysed(self, name: str) -> list[str]:
        analysis = self.models[name]["analysis"]

        def estimates(index: int) -> dict[str, list[float]]:
            rng = self.streams("fit", index, name)
            return functions.estimates_in(functions.analyse(analysis, self.table(index), rng))

        index, rows = _first(f"the analysis {name!r} failed", estimates)
        self.fingerprints[f"the analysis {name!r}"] = functions.fingerprint(
            "analysis", analysis, rows, lambda: estimates(index)
        )
        return list(rows)

    def _check_stated(self, labels: list[str]) -> None:
        declared = [bound.parameters for bound in self.bounds.values()]
        # A walk's levels are declared through their first value and their steps.
        walks = tuple(item.key for own in declared for item in own.declared if item.role != "whole")
        walks += tuple(key for own in declared for key in own.further_priors)
        for label in self.source.stated:
            is_walk = label.startswith(walks) or short_name(label).startswith(walks)
            if label not in labels and not is_walk:
                known = choices(label, dict.fromkeys(labels))
                raise ModelError(f"truth names {label!r}, which no model has. {known}")

    def rivals(self) -> tuple[list[str], list[str]]:
        """The models whose LPMLs are compared, and what to say of that."""
        bounds = {name: x for name, x in self.bounds.items() if "method" not in self.models[name]}
        # A model of fewer outcomes is of less data, and is plainly not meant to compete.
        most = max((len(bound.outcomes) for bound in bounds.values()), default=0)
        bounds = {name: bound for name, bound in bounds.items() if len(bound.outcomes) == most}
        if len(bounds) < 2 or any(bound.effects.terms for bound in bounds.values()):
            # A score that is conditional on the effects would flatter the model that has most.
            return [], []
        matched = {
            name: self.source.matches(self.models[name], x.design) for name, x in bounds.items()
        }
        if len({frozenset(x.outcome for x in own.values()) for own in matched.values()}) > 1:
            return [], []
        if len({_scored(bound, matched[name]) for name, bound in bounds.items()}) > 1:
            return [], [
                "the models differ in their outcome, entry or clusters, so their LPMLs cannot be "
                "compared and none wins. To ignore clusters, keep cluster() and use frailty='none'."
            ]
        cautions = {
            name: normalisation_caution(own)
            for name, bound in bounds.items()
            for own in bound.outcomes.values()
            if not own.link.is_normalised
        }
        return list(bounds), [f"model {name!r}: {text}" for name, text in cautions.items()]


def _scored(bound: Bound, matches: Matches) -> frozenset[Any]:
    """What a model's LPML is the chance of."""
    return frozenset(
        (
            name in matches and matches[name].outcome,
            *(node and node.text for node in (*x.response, x.cluster, x.entry, x.subject)),
        )
        for name, own in bound.design.outcomes.items()
        for x in [own.parsed]
    )
