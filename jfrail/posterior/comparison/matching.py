"""Whether two entries of a comparison predict the same observations, however they are written."""

import functools
from collections.abc import Hashable, Sequence
from dataclasses import replace

import numpy as np
import pandas as pd

from jfrail.core.errors import DataError
from jfrail.data.design import Design
from jfrail.data.design.same_data import matching_clusters
from jfrail.data.design.subjects import SAME_TIME
from jfrail.posterior.comparison.rows import AnyDesign

Outcomes = list[tuple[str, Design]]
"""With their names, which need not differ. All have the same clusters."""

_TIMES = ("start", "stop", "upper", "entry")


def together(designs: Sequence[AnyDesign], name: Hashable) -> tuple[Outcomes, list[np.ndarray]]:
    """The outcomes of separate fits, and where each fit's clusters lie among those of all."""
    labels = functools.reduce(
        lambda known, more: known.append(more[~more.isin(known)]), (x.clusters for x in designs)
    )
    if any(not own.cluster_name and len(own.clusters) < len(labels) for own in designs):
        raise DataError(
            f"The fits in {name!r} are of different rows, and nothing says which rows are one "
            "subject's. Give each the same cluster() term; for a model without frailty, keep the "
            "term and pass frailty='none'."
        )
    places = [labels.get_indexer(own.clusters) for own in designs]
    outcomes = [
        (outcome, _among(own, labels, place))
        for design, place in zip(designs, places, strict=True)
        for outcome, own in design.outcomes.items()
    ]
    return outcomes, places


def _among(design: Design, labels: pd.Index, place: np.ndarray) -> Design:
    covariates = replace(design.covariates, cluster=place[design.covariates.cluster])
    return replace(design, covariates=covariates, clusters=labels)


def _on_one_clock(designs: Sequence[Design]) -> list[Design]:
    """In calendar time. Adding a gap to its origin rounds, so near times are made equal."""
    outcomes = [design.outcome.on_calendar() for design in designs]
    times = [{name: getattr(outcome, name) for name in _TIMES} for outcome in outcomes]
    known = np.unique(np.concatenate([values for own in times for values in own.values()]))
    known = known[np.append(True, known[1:] > known[:-1] * (1 + SAME_TIME))]
    snapped = (
        {name: known[np.searchsorted(known, values, "right") - 1] for name, values in own.items()}
        for own in times
    )
    return [
        replace(design, outcome=replace(outcome, **own))
        for design, outcome, own in zip(designs, outcomes, snapped, strict=True)
    ]


def _described(outcomes: Outcomes) -> str:
    names = ", ".join(name or own.formula.partition("~")[0].strip() for name, own in outcomes)
    return f"{len(outcomes)} ({names})"


def matching_units(first: Outcomes, second: Outcomes, names: tuple[object, object]) -> np.ndarray:
    """For each cluster of `first`, its place in `second`; an error if the data differ.

    Outcomes are paired by what was observed, since two fits may name or order them differently.
    """
    opening = f"{names[0]!r} and {names[1]!r} are not fits of the same"
    if len(first) != len(second):
        raise DataError(
            f"{opening} outcomes: one has {_described(first)} and the other {_described(second)}. "
            "Fit both to every outcome. For outcomes that are independent, fix each later one's "
            "loading at 0, or in Python give a list of separate fits as one entry."
        )
    left, found = list(second), []
    for name, design in first:
        # If none agrees, the likeliest partner is the one whose difference is worth telling.
        events, errors = design.outcome.total_events.sum(), []
        left.sort(key=lambda x: (x[0] != name, abs(x[1].outcome.total_events.sum() - events)))
        for place, (_, other) in enumerate(left):
            one, two = _on_one_clock([design, other])
            try:
                found.append(matching_clusters(one, two, names))
            except DataError as error:
                errors.append(error)
                continue
            del left[place]
            break
        else:
            raise DataError(f"For the outcome {name!r}: " * bool(name) + str(errors[0]))
    if any(not np.array_equal(own, found[0]) for own in found):
        raise DataError(
            f"{opening} data: their outcomes belong to different clusters. Give every formula the "
            "same cluster() term."
        )
    return found[0]
