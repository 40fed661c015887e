"""Try every model on an early replicate, so that a slip in the study is refused at once."""

import functools
from collections.abc import Callable, Mapping
from typing import Any, TypeVar

import numpy as np
import pandas as pd

from jfrail.core.errors import JfrailError, ModelError, choices
from jfrail.density.bound import BoundModel
from jfrail.posterior.comparison.loo import normalisation_caution
from jfrail.study import functions, maximum_likelihood
from jfrail.study.estimands import Estimands
from jfrail.study.folder import Record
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
        self.bounds: dict[str, BoundModel] = {}
        self.fingerprints: dict[str, Record] = {}
        labels = list(estimands.asked)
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
            estimands.check(bound.design)
            labels += [label for item in bound.parameters.declared for label in item.labels]
        if isinstance(source, Scenario):
            estimands.check(source.bound.design)
        self._check_stated(labels)

    def _table(self, index: int) -> pd.DataFrame:
        return self.source.table(self.streams("data", index))

    def _bound(self, model: Mapping[str, Any], index: int) -> BoundModel:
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
            if label not in labels and not label.startswith(walks):
                known = choices(label, dict.fromkeys(labels))
                raise ModelError(f"truth names {label!r}, which no model has. {known}")

    def is_contested(self) -> tuple[bool, list[str]]:
        """Whether the posteriors' LPMLs can be compared, and what to say of that."""
        bounds = {name: x for name, x in self.bounds.items() if "method" not in self.models[name]}
        if len(bounds) > 1 and any(bound.effects.terms for bound in bounds.values()):
            # A score that is conditional on the effects would flatter the model that has most.
            return False, []
        scored = {
            tuple(node and node.text for node in (*x.response, x.cluster, x.entry, x.subject))
            for x in (bound.design.parsed for bound in bounds.values())
        }
        if len(scored) > 1:
            return False, [
                "the models differ in their outcome, entry or clusters, so their LPMLs cannot be "
                "compared and none wins. To ignore clusters, keep cluster() and use frailty='none'."
            ]
        if len(bounds) < 2:
            return False, []
        cautions = {name: normalisation_caution(bound) for name, bound in bounds.items()}
        return True, [f"model {name!r}: {text}" for name, text in cautions.items() if text]
