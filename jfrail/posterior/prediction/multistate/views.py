"""What each kind of prediction means among several states, and when it means nothing."""

from typing import Any, NamedTuple

import numpy as np

from jfrail.core.errors import ModelError, choices
from jfrail.data.design.histories import as_joint
from jfrail.data.design.states import States
from jfrail.density.bound import Bound
from jfrail.posterior.prediction import request
from jfrail.posterior.prediction.multistate.forecast import View, restarting
from jfrail.posterior.prediction.multistate.starts import Starts, predicted_states, reached_from

_OF_SURVIVAL = ("survival", "restricted_mean", "quantile")


class Line(NamedTuple):
    """One curve of a subject's prediction."""

    name: str
    view: View
    place: int
    """Of its state or its outcome."""


def lines_of(model: Bound, kind: str, outcome: Any, starts: Starts) -> tuple[str, list[Line]]:
    """The column that tells the curves apart, if there is one, and the curves."""
    states, names = predicted_states(model.design), list(model.outcomes)
    place = request.checked_outcome(names, outcome)
    if kind == "state":
        if place is not None:
            raise ModelError("kind='state' gives every state, so leave outcome= out.")
        if not states.absorbing:
            raise ModelError(
                "No outcome of this model ends another, so there is only one state. Ask for "
                "kind='cumulative_incidence'."
            )
        return "state", [Line(name, View(states), j) for j, name in enumerate(states.names)]
    column = "outcome" * (len(names) > 1)
    if kind in _OF_SURVIVAL:
        view = _survival_view(states, names, place, kind, set(starts.state))
        return column * (place is not None), [Line(names[place or 0], view, 0)]
    if kind == "recurrences":
        recurrent = _recurrent(model, names, place, starts)
        states = states if column else States(states.names[:1], (0,), (0,))
        return column, [Line(names[k], View(states, counted=k), k) for k in recurrent]

    reached = reached_from(states, set(starts.state))
    wanted = [k for k, source in enumerate(states.source) if source in reached]
    if place is not None and place not in wanted:
        raise ModelError(
            f"{names[place]!r} happens in the state {states.names[states.source[place]]!r}, which "
            f"these subjects cannot reach. {choices('', [names[k] for k in wanted])}"
        )
    wanted = wanted if place is None else [place]
    if kind == "hazard":
        _check_clocks(model, states, wanted, starts)
    return column, [Line(names[k], _first_event(states, k), k) for k in wanted]


def _first_event(states: States, outcome: int) -> View:
    if states.moves(outcome):
        return View(states)
    target = (*states.target[:outcome], len(states.names), *states.target[outcome + 1 :])
    return View(States((*states.names, ""), states.source, target), first=outcome)


def _survival_view(
    states: States, names: list[str], place: int | None, kind: str, first: set[int]
) -> View:
    if place is None:
        if not states.absorbing:
            raise ModelError(
                f"No outcome of this model ends the others, so kind={kind!r} needs outcome=. "
                f"{choices('', names)}"
            )
        return View(states)
    view = _first_event(states, place)
    reached, own = reached_from(view.states, first), view.states
    moving = [k for k, source in enumerate(own.source) if source in reached and own.moves(k)]
    if moving != [place]:
        raise ModelError(
            f"Other outcomes compete with {names[place]!r} or come before it, so it has no "
            f"{kind} of its own. For its chance, use kind='cumulative_incidence'. For the time "
            "until a subject reaches a final state, leave outcome= out."
        )
    return view


def _recurrent(model: Bound, names: list[str], place: int | None, starts: Starts) -> list[int]:
    if len(names) == 1 and not starts.has_history:
        return [0]
    recurrent = [names.index(name) for name in as_joint(model.design).recurrent]
    if not recurrent or place not in (None, *recurrent):
        which = "No outcome of this model recurs"
        raise ModelError(
            f"{which if place is None else f'{names[place]!r} does not recur'} in the fitted "
            "data. For the chance of an event, use kind='cumulative_incidence'."
        )
    return recurrent if place is None else [place]


def _check_clocks(model: Bound, states: States, wanted: list[int], starts: Starts) -> None:
    is_late = not starts.has_history and starts.given[0] > 0
    for k in np.intersect1d(wanted, np.flatnonzero(restarting(model))):
        source = states.source[k]
        if source and (is_late or (starts.state < source).any()):
            raise ModelError(
                f"The clock of {list(model.outcomes)[k]!r} starts on entering "
                f"{states.names[source]!r}, so its hazard depends on when that was. Pass "
                f"state={states.names[source]!r} and no `given` to count time from entry, pass "
                "the history of a subject in that state, or name another outcome."
            )
