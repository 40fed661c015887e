"""What a fitted model keeps of a scenario's normal effects, and so which truths it shares."""

import contextlib
import math
from collections.abc import Iterable, Mapping

import numpy as np

from jfrail.core.errors import ModelError
from jfrail.data.design import Design
from jfrail.data.design.formula import read_formula
from jfrail.data.design.nesting import is_constant_within
from jfrail.density.bound import Bound, BoundModel
from jfrail.density.effects.term import NormalEffects
from jfrail.density.parameters.build import element_labels
from jfrail.effects import Normal
from jfrail.effects.base import Structure
from jfrail.study.folder import as_data


def structures_of(bound: Bound) -> dict[str, Structure]:
    """For every group, those with the default too."""
    given = bound.levels.structures
    return {term.group: given.get(term.group, Normal()) for term in bound.effects.terms}


def labels_of(term: NormalEffects) -> list[str]:
    """Of the elements of its parameters, in their order."""
    return [
        label
        for name, own in term.parameters.items()
        for label in element_labels(term.name_of(name), [own.labels] if own.labels else [])
    ]


def inherited(
    structures: Mapping[str, Structure], formula: str, columns: Iterable[object]
) -> dict[str, Structure]:
    """Those whose groups stand after a bar in this formula, even in a lone (1 | g)."""
    found = {}
    for group, structure in structures.items():
        with contextlib.suppress(ModelError):
            read_formula(formula, columns, [group])
            found[group] = structure
    return found


class Kept:
    """A level that a model leaves out passes its variance to any that lies within it.

    `rows` is a design of the scenario's, which shows what lies within what.
    """

    def __init__(self, true: BoundModel, rows: Design, fitted: BoundModel) -> None:
        level, cluster = rows.covariates.level, rows.covariates.cluster
        ours, theirs = structures_of(true), structures_of(fitted)
        self._terms = {term.group: term for term in fitted.effects.terms}
        self._codes = {} if level is None else dict(zip(ours, level.T, strict=True))
        held = [term.group for term in true.effects.terms if self._holds(term)]
        alike = [x for x in held if ours[x] is theirs[x] or as_data(ours[x]) == as_data(theirs[x])]
        self._lost = [codes for group, codes in self._codes.items() if group not in alike]

        self.frailty = not self._lost
        """Whether the fitted frailty stands for the scenario's, and for nothing else."""
        self.level = len(held) == len(ours)
        """Whether the baseline is that of the same typical subject."""
        if not true.frailty.is_constant and (ours or theirs):
            same_cluster = fitted.design.cluster_name == true.design.cluster_name
            self.frailty = same_cluster and not self._absorbs(cluster)
            if fitted.frailty.is_constant or not same_cluster:
                self._lost.append(cluster)
                self.level = False

    def _holds(self, term: NormalEffects) -> bool:
        own = self._terms.get(term.group)
        return own is not None and set(term.columns) <= set(own.columns)

    def _absorbs(self, codes: np.ndarray) -> bool:
        return any(is_constant_within(codes, lost) for lost in self._lost)

    def effects(self, values: Mapping[str, float]) -> dict[str, float]:
        """The truths of the fitted effects' parameters, from the scenario's `values` by label."""
        found = {}
        for group, term in self._terms.items():
            if group not in self._codes or not self._absorbs(self._codes[group]):
                for label in labels_of(term):
                    # What the scenario lacks has an sd of 0, unless it stands in for something.
                    is_zero = label.startswith(term.name_of("sd")) and not self._lost
                    found[label] = float(values.get(label, 0.0 if is_zero else math.nan))
        return found
