"""Maximum likelihood as a sweep's method."""

import math

import numpy as np
import pandas as pd

from jfrail.core.errors import ModelError, warn
from jfrail.core.labels import short_name, split_outcome, whole_name
from jfrail.core.parts import REAL
from jfrail.density.bound import Bound
from jfrail.posterior.diagnostics import out_of_range_text
from jfrail.posterior.optimum import Estimate, Maximum, require_optimum, wald
from jfrail.study import intervals
from jfrail.study.estimands import TAU, Estimands
from jfrail.study.fitting import event_count
from jfrail.study.folder import Record, number
from jfrail.study.matching import Matches, relabelled
from jfrail.study.scenario import Source

_AT_BOUNDARY = "The maximum is at the boundary of"


def check(bound: Bound) -> None:
    require_optimum(bound)
    # A prior is what frees a loading.
    given = (item for item in bound.given.items() if short_name(item[0]) != "loading")
    if priors := [key for key, prior in given if not isinstance(prior, np.ndarray)]:
        raise ModelError(
            f"Maximum likelihood would ignore the prior on {', '.join(priors)}. Leave it out, or "
            "give a number to fix the parameter."
        )


def _derived(found: Maximum, estimands: Estimands, matches: Matches) -> dict[str, Estimate]:
    if not (labels := estimands.labels(found.bound, matches)):
        return {}
    values, errors = found.derived(lambda points: estimands.at(found.bound, points, 1.0, matches))
    # At the boundary tau is 0 up to rounding, and so its slopes say nothing.
    is_flat = any(label.startswith("frailty.") for label in found.blank)
    estimates = {}
    for label, value, error in zip(labels, values, errors, strict=True):
        estimand = estimands.asked[label]
        error = math.nan if is_flat and estimand.kind == TAU else error
        estimates[label] = Estimate(value, error, estimand.support if error else REAL)
    return estimates


def _owner(label: str) -> str:
    """The part that a parameter belongs to, or for normal effects, the group."""
    if label.startswith("effects."):
        return whole_name(label).rpartition(".")[0]
    prefix, name = split_outcome(label)
    return prefix + name.partition(".")[0]


def record_of(bound: Bound, source: Source, estimands: Estimands, matches: Matches) -> Record:
    """A maximum on the boundary is a converged fit, whose estimate there has no standard error."""
    found = Maximum(bound, with_prior=False)
    boundary = found.at_boundary
    # A family's other parameters may mean nothing there, as a PVF's index does at variance 0.
    parts = set(map(_owner, boundary))
    problems = found.problems([x for x in found.blank if _owner(x) not in parts])
    lost = {label: Estimate(math.nan, math.nan, REAL) for label in found.lost}
    estimates = relabelled(found.estimates | lost, matches) | _derived(found, estimands, matches)
    point = {key: value[None] for key, value in found.centred.items()}
    truths = source.truths_at(bound, point, estimates, matches)
    notes = [*bound.notes, *found.cautions, *problems]
    notes += [out_of_range_text(found.lost)] if lost else []
    if boundary:
        notes.append(f"{_AT_BOUNDARY} {', '.join(boundary)}.")
    return {
        "status": "not_converged" if problems else "converged",
        "events": event_count(bound),
        "message": " ".join(notes),
        "boundary": list(relabelled(dict.fromkeys(boundary), matches)),
        "parameters": {
            label: [number(value) for value in (truths[label], x.value, x.error, *wald(x))]
            for label, x in estimates.items()
        },
        "intervals": {label: intervals.from_estimate(*x) for label, x in estimates.items()},
    }


def warn_of_boundaries(messages: pd.Series) -> pd.Series:
    """Returns the fits' messages without what this has said."""
    if not (count := sum(_AT_BOUNDARY in message for message in messages)):
        return messages
    warn(
        f"In {count:,} fit{'s' * (count > 1)} the likelihood is highest at a boundary, such as a "
        "variance of 0; `fits` says which. Such an estimate counts in bias and RMSE, but has no "
        "standard error or interval."
    )
    return messages.map(lambda message: message.partition(_AT_BOUNDARY)[0].rstrip())
