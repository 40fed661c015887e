"""Which of a scenario's outcomes each outcome of a fitted model is."""

from collections.abc import Mapping
from typing import NamedTuple, TypeVar

import numpy as np

from jfrail.core.labels import prefix_of, whole_name
from jfrail.data.design import Design, Outcome
from jfrail.data.design.joint import JointDesign

_Value = TypeVar("_Value")


class Match(NamedTuple):
    outcome: str
    same_clock: bool = True
    """Whether the two baselines are functions of the same time."""
    is_initial: bool = True
    """Whether the scenario's subjects are at risk of it from the start."""


Matches = Mapping[str, Match]
"""By the fitted model's outcomes. One that the scenario does not simulate has none."""


def by_name(design: Design | JointDesign) -> Matches:
    return {name: Match(name) for name in design.outcomes}


def _event_times(outcome: Outcome, by_calendar: bool) -> np.ndarray:
    origin = outcome.origin if by_calendar and outcome.origin is not None else 0.0
    return np.sort(np.repeat(origin + outcome.last_time, outcome.total_events))


def _agree(one: Outcome, other: Outcome, by_calendar: bool) -> bool:
    ours, theirs = (
        np.append(_event_times(own, by_calendar), np.sum(own.stop - own.start))
        for own in (one, other)
    )
    return len(ours) == len(theirs) and np.allclose(ours, theirs, 1e-9, 0)


def by_events(fitted: Design | JointDesign, true: Design | JointDesign) -> Matches:
    """Of one table. Two outcomes are one if they have the same events and time at risk.

    Names would not do: a formula may spell an outcome in many ways, or give its name to another.
    """
    found, sources = {}, true.states.source if isinstance(true, JointDesign) else (0,)
    initial = {name: not source for name, source in zip(true.outcomes, sources, strict=True)}
    for name, own in fitted.outcomes.items():
        for other in sorted(true.outcomes, key=lambda other: other != name):
            pair = own.outcome, true.outcomes[other].outcome
            if (same_clock := _agree(*pair, False)) or _agree(*pair, True):
                found[name] = Match(other, same_clock, initial[other])
                break
    return found


def relabelled(rows: Mapping[str, _Value], matches: Matches) -> dict[str, _Value]:
    """A model of one outcome among several has that outcome's name before its own parameters."""
    prefix = prefix_of(matches[""].outcome) if "" in matches else ""
    return {
        prefix * (whole_name(label).partition(".")[0] in ("coef", "baseline")) + label: row
        for label, row in rows.items()
    }
