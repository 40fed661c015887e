"""From a design's groupings and the user's structures to a model's normal effects."""

import itertools
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np

from jfrail.core.errors import ModelError
from jfrail.data.design import Design
from jfrail.data.design.groupings import INTERCEPT
from jfrail.data.design.nesting import are_mostly_private, are_same_partition
from jfrail.data.design.subjects import subjects_of
from jfrail.density import scaling
from jfrail.density.effects.model import Effects, Parent
from jfrail.density.effects.term import NormalEffects
from jfrail.effects import Normal
from jfrail.effects.base import Structure

# A grouping is taken as nested if this share of the rows lies in its levels' commonest parents.
_NESTED = 0.6


class Levels(NamedTuple):
    """What a model keeps of its normal effects, so that other rows can have the very same."""

    structures: Mapping[str, Structure] = {}
    """As the user gave them."""
    effects: Effects = Effects()


def _parent(own: np.ndarray, count: int, coarser: np.ndarray) -> Parent:
    width = coarser.max() + 1
    pairs, rows = np.unique(own.astype(np.int64) * width + coarser, return_counts=True)
    order, parent, most = (
        np.argsort(rows, kind="stable"),
        np.zeros(count, np.int32),
        np.zeros(count),
    )
    parent[pairs[order] // width], most[pairs[order] // width] = pairs[order] % width, rows[order]
    return Parent(parent, most / np.bincount(own, minlength=count).clip(min=1))


def _nesting(terms: list[NormalEffects], level: Any) -> Iterator[tuple[int, Parent | None]]:
    """For each term of independent levels, the finest other such term that it lies within."""
    order = sorted((t for t in terms if t.basis is None), key=lambda t: (-t.count, -t.index))
    for term in terms:
        own, found = level[:, term.index], (-1, None)
        for other in order[order.index(term) + 1 :] if term in order else ():
            parent = _parent(own, term.count, level[:, other.index])
            if parent.share[own].mean() >= max(_NESTED, 0.5 + 0.9 / other.count):
                found = other.index, parent  # type: ignore[assignment]
                break
        yield found


def _check_identified(design: Design, terms: list[NormalEffects], has_frailty: bool) -> None:
    level, plain = design.covariates.level, [term for term in terms if term.basis is None]
    assert level is not None
    for one, other in itertools.combinations(plain, 2):
        shared = [name for name in one.columns if name in other.columns]
        if shared and are_same_partition(level[:, one.index], level[:, other.index]):
            raise ModelError(
                f"{one.group} and {other.group} group the rows in the same way, so their effects "
                f"on {shared[0]} cannot be told apart. Keep one of the two."
            )
    for term in plain:
        is_cluster = has_frailty and are_same_partition(
            level[:, term.index], design.covariates.cluster
        )
        if is_cluster and INTERCEPT in term.columns:
            raise ModelError(
                f"The frailty of {design.cluster_name} and the normal intercept of {term.group} "
                "belong to the same groups, so they cannot be told apart. Keep one of the two, or "
                f"for slopes alone beside the frailty, write (0 + x | {term.group})."
            )


def _check_entry(design: Design, terms: list[NormalEffects]) -> None:
    """Surviving to entry selects a subject's own effect, and only a frailty's is allowed for."""
    subjects, level = subjects_of(design).codes, design.covariates.level
    assert level is not None
    for term in terms:
        if are_mostly_private(level[:, term.index], subjects):
            raise ModelError(
                f"entry() is conditional on the normal effects, but most levels of {term.group} "
                "are single subjects, whose own effects are selected by surviving to entry. That "
                f"is another model. Write cluster({term.group}) with frailty='lognormal', which "
                "allows for the selection. Or, to take the effects as normal among those who "
                "entered, leave out entry() and start the rows late: Surv(start, stop, event)."
            )


def levels_of(
    design: Design, structures: Mapping[str, Structure], link: Any, has_frailty: bool
) -> tuple[Design, Levels]:
    """The design gains any levels that have no rows, as a map's regions may not."""
    if not design.groupings:
        return design, Levels()
    if not link.is_proportional:
        raise ModelError(
            "Normal effects add to the log hazard, and under a Box-Cox link they would be another "
            "model. Use link='log', or keep one cluster() term and no normal effects."
        )
    covariates = design.covariates
    assert covariates.z is not None
    weights = scaling.row_weights(design.outcome, covariates.stratum)
    unit = 1 / scaling.centre_and_spread(covariates.z, weights)[1]
    terms, groupings, notes, first = [], [], list(design.notes), 0
    for index, grouping in enumerate(design.groupings):
        structure = structures.get(grouping.name, Normal())
        covariance, last = (
            structure.covariance(grouping.levels, grouping.name),
            first + len(grouping.terms),
        )
        terms.append(NormalEffects(grouping, index, first, covariance, unit[first:last]))
        groupings.append(grouping._replace(levels=covariance.levels))
        notes += [note for note in covariance.notes if note not in notes]
        first = last
    _check_identified(design, terms, has_frailty)
    if design.outcome.entry.any():
        _check_entry(design, terms)
    effects = Effects(terms, *zip(*_nesting(terms, covariates.level), strict=True))
    design = replace(design, groupings=tuple(groupings), notes=tuple(notes))
    return design, Levels(dict(structures), effects)


def joined_levels(outcomes: Sequence[Levels]) -> Levels:
    """The effects of several outcomes. A group that several of them name has one set."""
    terms, coarser, parents, first = dict[str, NormalEffects](), [], [], 0
    for _, effects in outcomes:
        for term, within, parent in zip(
            effects.terms, effects.within, effects.parents, strict=True
        ):
            if term.group not in terms:
                terms[term.group] = term.replace(index=len(terms), first=first)
                coarser.append(None if within < 0 else effects.terms[within].group)
                parents.append(parent)
                first += len(term.columns)
    within_each = [-1 if group is None else terms[group].index for group in coarser]
    structures = {name: x for own in outcomes for name, x in own.structures.items()}
    return Levels(structures, Effects(list(terms.values()), within_each, parents))
