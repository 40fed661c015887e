"""What is left out in turn under normal effects: clusters, subjects, or the levels of a group."""

from collections.abc import Iterator
from dataclasses import replace

import numpy as np
import pandas as pd

from jfrail.core.errors import ModelError
from jfrail.data.design import Design
from jfrail.data.design.nesting import are_same_partition, is_constant_within
from jfrail.data.design.subjects import subjects_of
from jfrail.density.bound import BoundModel
from jfrail.posterior.comparison.own_effects import MOST_COLUMNS, Own, integrable, integrated
from jfrail.posterior.comparison.units import Clusters, Draws, Matrix, SingleRows
from jfrail.posterior.prediction.threads import in_threads, runs_of_draws
from jfrail.sampling.options import one_of


def _regrouped(design: Design, codes: np.ndarray, labels: pd.Index) -> Design:
    return replace(design, covariates=replace(design.covariates, cluster=codes), clusters=labels)


class WithinLevels(Clusters):
    """Sets of whole clusters, which are independent given the parameters and the normal effects."""

    def __init__(self, bound: BoundModel, noun: str, codes: np.ndarray, labels: pd.Index) -> None:
        super().__init__(replace(bound, design=_regrouped(bound.design, codes, labels)))
        self.noun, self._whole, self._owns = noun, bound, integrable(bound, codes)
        self._has_own = np.zeros(len(labels), bool)
        for own in self._owns:
            self._has_own |= own.level >= 0

    @property
    def given(self) -> str:
        names = " and ".join(own.term.group for own in self._owns)
        own = f"; effects of {names} that are its alone are integrated out" * bool(names)
        return f"all other data, including what those say about the effects of its levels{own}"

    def without(self, unit: int) -> BoundModel:
        kept = self.bound.design.covariates.cluster != unit
        return replace(self._whole, design=self._whole.design.take(kept))

    def chunks(self, draws: int) -> Iterator[np.ndarray]:
        """Units with effects of their own take no more memory than the draws of those do."""
        runs = (run[~self._has_own[run]] for run in super().chunks(draws))
        return (run for run in (np.flatnonzero(self._has_own), *runs) if len(run))

    def log_likelihood(self, units: np.ndarray, draws: Draws) -> Matrix:
        by_unit, rows = self._copies(units)
        clusters, codes = np.unique(
            self._whole.design.covariates.cluster[rows], return_inverse=True
        )
        # With no frailty, a unit can stand as one cluster.
        is_one = self._whole.frailty.is_constant
        design = by_unit if is_one else _regrouped(by_unit, codes, pd.Index(clusters))
        owner = np.empty(len(design.clusters), int)
        owner[design.covariates.cluster] = by_unit.covariates.cluster
        if not self._has_own[units].any():
            values = np.zeros((len(units), len(draws["coef"])))
            np.add.at(values, owner, self._evaluate(design, draws))
            return values
        bound, owns = replace(self._whole, design=design), self._owns
        likelihood, owns = bound.likelihood, [Own(term, level[units]) for term, level in owns]
        unit_of_slot = np.full(
            sum(g.blocks.slot_count for g in bound.data.layout.groups), len(units)
        )
        unit_of_slot[bound.cluster_slots] = owner
        values = np.empty((len(units), len(draws["coef"])))

        def fill(run: slice) -> None:
            own = {name: value[run] for name, value in draws.items()}
            values[:, run] = integrated(likelihood, owns, unit_of_slot, own).T

        in_threads(fill, runs_of_draws(values.shape[1]))
        return values


def smallest_units(bound: BoundModel) -> WithinLevels:
    """The clusters; or with no cluster term the subjects, which may be single rows."""
    design = bound.design
    if design.cluster_name:
        return WithinLevels(bound, "cluster", design.covariates.cluster, design.clusters)
    subjects = subjects_of(design)
    subjects.warn_if_doubtful()
    codes, firsts = subjects.codes, np.unique(subjects.codes, return_index=True)[1]
    if len(firsts) == len(codes):
        return WithinLevels(bound, "row", design.covariates.cluster, design.clusters)
    labels, level = design.clusters[design.covariates.cluster[firsts]], design.covariates.level
    assert level is not None
    for grouping, own in zip(design.groupings, level.T, strict=True):
        if are_same_partition(codes, own):
            labels = grouping.levels[own[firsts]]
    return WithinLevels(bound, "subject", codes, labels)


def _new_levels(bound: BoundModel, group: str) -> WithinLevels:
    design, level = bound.design, bound.design.covariates.level
    assert level is not None
    term = next(term for term in bound.effects.terms if term.group == group)
    present, codes = np.unique(level[:, term.index], return_inverse=True)
    inner = [t for t in bound.effects.terms if is_constant_within(level[:, t.index], codes)]
    finer = [t.group for t in inner if not is_constant_within(codes, level[:, t.index])]
    columns, reason = sum(len(t.columns) for t in inner), ""
    if related := [t.group for t in inner if t.basis is not None]:
        reason = f"the levels of {related[0]} are related, so none of them is new"
    elif not is_constant_within(design.covariates.cluster, codes):
        reason = f"some clusters of {design.cluster_name} lie in several of its levels"
    elif finer:
        reason = (
            f"a new level would need the effects of {finer[0]} within it integrated out too (as a "
            "cluster() term with frailty='lognormal' they would be)"
        )
    elif columns > MOST_COLUMNS:
        reason = f"a level has {columns} effects, and at most {MOST_COLUMNS} can be integrated out"
    if reason:
        raise ModelError(
            f"Cannot leave out whole levels of {group}: {reason}. Leave out `unit`, to predict "
            "within the known levels."
        )
    labels = design.groupings[term.index].levels[present].rename(group)
    return WithinLevels(bound, f"{group} level", codes, labels)


def units_of(bound: BoundModel, unit: str) -> Clusters:
    """`unit` is "cluster", "row", or the name of the cluster column or of a group."""
    design, groups = bound.design, [term.group for term in bound.effects.terms]
    names = ("cluster", "row", *groups, *filter(None, [design.cluster_name]))
    if one_of("unit", unit, tuple(dict.fromkeys(names))) not in names[:2] and unit in groups:
        return _new_levels(bound, unit)
    if not groups:
        return SingleRows(bound) if unit == "row" else Clusters(bound)
    if unit == "row" and len(design.clusters) < len(design.table):
        return SingleRows(bound)
    if unit == "row":
        return WithinLevels(bound, "row", np.arange(len(design.table)), design.table.index)
    return smallest_units(bound)
