"""How the rows of the data fit together, which decides what a check can mean."""

from dataclasses import replace

import numpy as np

from jfrail.core.errors import warn
from jfrail.data.design import Covariates, Design, Outcome
from jfrail.data.design.subjects import grouping_of_subjects, history_of, in_time, subjects_of
from jfrail.density.bound import BoundModel
from jfrail.posterior.checks.outcomes import Checked
from jfrail.posterior.prediction.predictor import Predictor, distinct

# Gap times are censored once in a cluster, at the end, but for a few slips in the records.
_FEW_CLUSTERS = 0.05


def by_history(design: Design) -> Design:
    """The design whose clusters are followed over time: with no cluster term, a group's levels."""
    level = design.covariates.level
    if level is None or design.cluster_name:
        return design
    place = grouping_of_subjects(design.outcome, level)
    present, codes = np.unique(level[:, place], return_inverse=True)
    name, labels = design.groupings[place].name, design.groupings[place].levels[present]
    covariates = replace(design.covariates, cluster=codes)
    return replace(design, covariates=covariates, clusters=labels, cluster_name=name)


def _sharing(bound: BoundModel) -> list[np.ndarray]:
    """For the frailty and for each grouping, codes for the rows that share a value."""
    covariates = bound.design.covariates
    levels = [] if covariates.level is None else list(covariates.level.T)
    clusters = [] if bound.frailty.is_constant else [covariates.cluster]
    return clusters + [np.unique(own, return_inverse=True)[1] for own in levels]


def has_population_curve(bound: BoundModel) -> bool:
    """Whether the rows at risk can be taken for a sample of their population.

    They cannot where a cluster's events may have decided which rows it has, since the frail
    then have more, or other ones. Clusters of unequal size may be gap times.
    """
    design, history = bound.design, history_of(bound.design)
    if not (sharing := _sharing(bound)):
        return True
    if design.outcome.origin is not None:
        return False
    if history == "single":
        return not any(np.ptp(np.bincount(codes)) for codes in sharing)
    return history == "recurrent" and not _rows_follow_events(by_history(design))


def may_be_marginal(checked: Checked) -> bool:
    """A few levels are no sample of their population, nor are those whom other outcomes spare."""
    return not (checked.name or checked.design.groupings)


def _rows_follow_events(design: Design) -> bool:
    """Whether some subject's covariates or stratum change, or its follow-up ends at an event."""
    codes = subjects_of(design).codes
    order = in_time(design.outcome, codes)
    is_last = np.append(np.diff(codes[order]) != 0, True)
    changes = np.diff(distinct(design.covariates)[1][order]) != 0
    return bool(design.outcome.events[order][is_last].any() or changes[~is_last[:-1]].any())


def warn_if_rows_follow_events(bound: BoundModel, check: str) -> None:
    """For a check that sets each row against a new cluster, and has no other form."""
    design, history = bound.design, history_of(bound.design)
    if has_population_curve(bound) or history == "split" or design.outcome.kind == "counts":
        return
    uneven = [codes for codes in _sharing(bound) if np.ptp(np.bincount(codes))]
    censored = (np.bincount(codes, design.outcome.total_events == 0) for codes in uneven)
    if history == "recurrent":
        doubt = "Covariates, strata or the end of follow-up may depend on earlier events here"
    elif any(np.mean(count > 1) < _FEW_CLUSTERS for count in censored):
        doubt = "These rows look like gap times, of which the frail have more"
    else:
        return
    warn(
        f"{doubt}. If so, {check} can make the right model look wrong. goodness_of_fit() holds "
        "for such data, and so does jf.compare."
    )


def at_entry(checked: Checked, most_draws: int | None = None) -> tuple[Predictor, Covariates]:
    """The fitted rows, with nothing known of their clusters but that they survived to entry."""
    outcome, covariates = checked.design.outcome, checked.design.covariates
    if not outcome.entry.any():
        unknown = replace(covariates, cluster=np.full(len(outcome.stop), -1))
        return checked.predictor("marginal", most_draws), unknown
    unfollowed = replace(Outcome.blank(outcome.kind, outcome.start), entry=outcome.entry)
    return checked.predictor("cluster", most_draws, unfollowed), covariates
