"""What is left out in turn under normal effects: clusters, subjects, or the levels of a group."""

from collections.abc import Iterator

import numpy as np
import pandas as pd

from jfrail.core.errors import ModelError
from jfrail.core.parts import draw_count
from jfrail.data.design import Design
from jfrail.data.design.nesting import are_same_partition, is_constant_within
from jfrail.data.design.subjects import subjects_of
from jfrail.density.bound import Bound
from jfrail.posterior.comparison.own_effects import MOST_COLUMNS, Own, integrable, integrated
from jfrail.posterior.comparison.rows import regrouped, row_clusters, row_levels
from jfrail.posterior.comparison.units import Clusters, Draws, Matrix, SingleRows
from jfrail.posterior.prediction.threads import in_threads, runs_of_draws
from jfrail.sampling.options import one_of


class WithinLevels(Clusters):
    """Sets of whole clusters, which are independent given the parameters and the normal effects."""

    def __init__(self, bound: Bound, noun: str, codes: np.ndarray, labels: pd.Index) -> None:
        super().__init__(bound.with_design(regrouped(bound.design, codes, labels)))
        self.noun, self._whole, self._owns = noun, bound, integrable(bound, codes)
        self._has_own = np.zeros(len(labels), bool)
        for own in self._owns:
            self._has_own |= own.level >= 0

    @property
    def given(self) -> str:
        names = " and ".join(own.term.group for own in self._owns)
        own = f"; effects of {names} that are its alone are integrated out" * bool(names)
        return f"all other data, including what those say about the effects of its levels{own}"

    def without(self, unit: int) -> Bound:
        return self._less(self._whole, unit)

    def chunks(self, draws: int) -> Iterator[np.ndarray]:
        """Units with effects of their own take no more memory than the draws of those do."""
        runs = (run[~self._has_own[run]] for run in super().chunks(draws))
        return (run for run in (np.flatnonzero(self._has_own), *runs) if len(run))

    def _log_likelihood(self, units: np.ndarray, draws: Draws) -> Matrix:
        by_unit, rows = self._copies(units)
        clusters, codes = np.unique(row_clusters(self._whole.design)[rows], return_inverse=True)
        # With no frailty, a unit can stand as one cluster.
        is_one = self._whole.frailty.is_constant
        design = by_unit if is_one else regrouped(by_unit, codes, pd.Index(clusters))
        owner = np.empty(len(design.clusters), int)
        owner[row_clusters(design)] = row_clusters(by_unit)
        if not self._has_own[units].any():
            values = np.zeros((len(units), draw_count(draws)))
            np.add.at(values, owner, self._evaluate(design, draws))
            return values
        bound, owns = self._whole.with_design(design), self._owns
        likelihood, owns = bound.likelihood, [Own(term, level[units]) for term, level in owns]
        unit_of_slot = np.full(
            sum(g.blocks.slot_count for g in bound.all_data[0].layout.groups), len(units)
        )
        unit_of_slot[bound.cluster_slots] = owner
        values = np.empty((len(units), draw_count(draws)))

        def fill(run: slice) -> None:
            own = {name: value[run] for name, value in draws.items()}
            values[:, run] = integrated(likelihood, owns, unit_of_slot, own).T

        in_threads(fill, runs_of_draws(values.shape[1]))
        return values


def smallest_units(bound: Bound) -> WithinLevels:
    """The clusters; or with no cluster term the subjects, which may be single rows."""
    design, cluster = bound.design, row_clusters(bound.design)
    if design.cluster_name:
        return WithinLevels(bound, "cluster", cluster, design.clusters)
    if isinstance(design, Design):
        subjects = subjects_of(design)
        subjects.warn_if_doubtful()
        subject = subjects.codes
    else:
        subject = np.concatenate([design.subjects[name] for name in design.outcomes])
    _, firsts, codes = np.unique(subject, return_index=True, return_inverse=True)
    if are_same_partition(codes, cluster):
        is_row = all(len(own.table) == len(firsts) for own in design.outcomes.values())
        return WithinLevels(bound, "row" if is_row else "subject", cluster, design.clusters)
    labels = design.clusters[cluster[firsts]]
    for grouping in design.groupings:
        own = row_levels(design, grouping.name)
        if own.min() >= 0 and are_same_partition(codes, own):
            labels = grouping.levels[own[firsts]]
    return WithinLevels(bound, "subject", codes, labels)


def _new_levels(bound: Bound, group: str) -> WithinLevels:
    design, cluster = bound.design, row_clusters(bound.design)
    level = {term.group: row_levels(design, term.group) for term in bound.effects.terms}
    # The rows of an outcome that does not name the group go with the rest of their cluster.
    of_cluster = np.full(len(design.clusters), -1)
    np.maximum.at(of_cluster, cluster, level[group])
    filled = np.where(level[group] < 0, of_cluster[cluster], level[group])
    present, codes = np.unique(filled, return_inverse=True)
    pairs = {name: (own[own >= 0], codes[own >= 0]) for name, own in level.items()}
    inner = [t for t in bound.effects.terms if is_constant_within(*pairs[t.group])]
    finer = [t.group for t in inner if not is_constant_within(*pairs[t.group][::-1])]
    columns, reason = sum(len(t.columns) for t in inner), ""
    if related := [t.group for t in inner if t.basis is not None]:
        reason = f"the levels of {related[0]} are related, so none of them is new"
    elif present[0] < 0:
        reason = "some clusters have rows only of outcomes whose formulas do not name it"
    elif not is_constant_within(cluster, codes):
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
    levels = next(own.levels for own in design.groupings if own.name == group)
    labels = levels[present].rename(group)
    return WithinLevels(bound, f"{group} level", codes, labels)


def units_of(bound: Bound, unit: str) -> Clusters:
    """`unit` is "cluster", "row", or the name of the cluster column or of a group."""
    design, groups = bound.design, [term.group for term in bound.effects.terms]
    names = ("cluster", "row", *groups, *filter(None, [design.cluster_name]))
    if one_of("unit", unit, tuple(dict.fromkeys(names))) not in names[:2] and unit in groups:
        return _new_levels(bound, unit)
    if unit != "row":
        return smallest_units(bound) if groups else Clusters(bound)
    if not isinstance(design, Design):
        raise ModelError(
            "unit='row' is for a model of one outcome. With several, a subject's other rows can "
            "give away what happened in the one that is left out. Leave out `unit`, to predict "
            "each cluster with all its outcomes."
        )
    if not groups or len(design.clusters) < len(design.table):
        return SingleRows(bound)
    return WithinLevels(bound, "row", np.arange(len(design.table)), design.table.index)
