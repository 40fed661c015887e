"""A model's data as JAX arrays, with all that a simulation needs to know of their rows."""

import dataclasses
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from jfrail.core.errors import DataError, ModelError
from jfrail.data.design import Design
from jfrail.data.design.at_risk import AtRisk, at_risk, check_options
from jfrail.data.design.groupings import INTERCEPT
from jfrail.data.design.joint import JointDesign
from jfrail.data.design.subjects import Subjects, subjects_of
from jfrail.density.bound import Bound
from jfrail.density.data import Data, JointData, data_of, together
from jfrail.density.evaluate import lent
from jfrail.density.follow_up import FollowUp
from jfrail.density.likelihood import frailty_of, laid_out, room_for_any


def stackable(bound: Bound, subject: str | None, recurrent: bool | None) -> Data | JointData:
    """Laid out for any outcomes of these sizes."""
    design, frailty = bound.design, bound.frailty
    if isinstance(design, Design):
        follow_ups = [
            FollowUp(design.outcome.on_calendar(), subjects_of(design, subject, recurrent))
        ]
    else:
        design, follow_ups = _followed(design, subject, recurrent)
    data = [
        dataclasses.replace(
            data_of(own.outcome, own.covariates),
            offset=own.covariates.offset,
            start=own.outcome.start,
            upper=own.outcome.upper if own.outcome.kind == "interval" else None,
            origin=own.outcome.origin,
            follow_up=follow_up,
            slopes=_slopes(own),
        )
        for own, follow_up in zip(design.outcomes.values(), follow_ups, strict=True)
    ]
    rooms = [
        room_for_any(own, frailty_of(hazard, frailty), len(design.clusters))
        for hazard, own in zip(bound.hazards, data, strict=True)
    ]
    found = jax.tree.map(jnp.asarray, lent(laid_out(bound.hazards, frailty, data, rooms)))
    return together(list(design.outcomes), found)


def _followed(
    design: JointDesign, subject: Any, recurrent: bool | None
) -> tuple[JointDesign, list[FollowUp]]:
    check_options(design, subject, recurrent)
    try:
        risks = at_risk(design, recurrent, joined=False)
    except (DataError, ModelError) as error:
        # What stands in the way of a simulation is no reason to withhold the densities.
        return design, [
            FollowUp(own.outcome.on_calendar(), Subjects(design.subjects[name], False)).replace(
                obstacle=str(error)
            )
            for name, own in design.outcomes.items()
        ]
    return risks.design, [_follow_up(risks, name) for name in design.outcomes]


def _follow_up(risks: AtRisk, name: str) -> FollowUp:
    design, windows = risks.design, risks.windows[name]
    outcome, subject = design.outcomes[name].outcome.on_calendar(), design.subjects[name]
    # A row that only holds a place has no window, and is part of no history.
    start, stop, history = outcome.start.copy(), outcome.stop.copy(), -1 - np.arange(len(subject))
    start[windows.rows], history[windows.rows] = windows.start, windows.subject
    stop[windows.rows] = np.where(
        np.isfinite(windows.stop), windows.stop, outcome.stop[windows.rows]
    )
    own = dataclasses.replace(outcome, start=start, stop=stop)
    source = design.states.source[list(design.outcomes).index(name)]
    opens = np.where(history < 0, np.inf, start)
    return FollowUp(own, Subjects(history, windows.recurrent)).replace(
        subject=subject,
        initial=risks.initial,
        is_later=risks.initial[subject] != source,
        opens=opens,
    )


def _slopes(design: Design) -> tuple[tuple[int, int | None], ...]:
    names = [name for grouping in design.groupings for name in grouping.terms]
    sources = {name: place for place, name in enumerate(design.coef_names)}
    return tuple((i, sources.get(name)) for i, name in enumerate(names) if name != INTERCEPT)
