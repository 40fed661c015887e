"""Estimands that follow a subject through states: incidences, states' chances and recurrences."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import pandas as pd

from jfrail.core.errors import ModelError, choices
from jfrail.core.parts import Params, draw_count
from jfrail.data.design import Design
from jfrail.data.design.joint import JointDesign
from jfrail.density.bound import Bound
from jfrail.posterior.draws import Posterior
from jfrail.posterior.prediction.multistate import tables
from jfrail.sampling.options import Options
from jfrail.study.matching import Matches

KINDS = {"cumulative_incidence": "outcome", "recurrences": "outcome", "state": "state"}
"""With the key that says which curve is meant."""


def curve_in(design: Design | JointDesign, matches: Matches, kind: str, of: str) -> str | None:
    """What this model calls the scenario's outcome or state; None if it cannot speak of it."""
    sources = design.states.source if isinstance(design, JointDesign) else (0,)
    firsts = [name for name, source in zip(design.outcomes, sources, strict=True) if not source]
    if not all(name in matches and matches[name].is_initial for name in firsts):
        return None
    if kind == "state":
        return of if isinstance(design, JointDesign) and of in design.states.names else None
    return next((name for name, match in matches.items() if match.outcome == of), None)


def check_curve(design: Design | JointDesign, label: str, kind: str, of: str) -> None:
    """Refuse an outcome or a state that a scenario lacks."""
    key = KINDS[kind]
    if not isinstance(design, JointDesign):
        if of:
            raise ModelError(f"The estimand {label} names a {key}, but there is only one outcome.")
        return
    known = {"state": design.states.names, "recurrences": design.recurrent}.get(
        kind, design.outcomes
    )
    if of not in known:
        lacks = f"The scenario has no such {key} as {of!r}" if of else f"Give it the key {key}"
        raise ModelError(
            f"The estimand {label} is of the kind {kind!r}. {lacks}. {choices(of, known)}"
        )


def newdata_of(design: Design | JointDesign, subject: Mapping[str, Any]) -> pd.DataFrame:
    """A covariate that is left out is 0. A constant column keeps the row of a model with none."""
    names = [x for own in design.outcomes.values() for x in own.parsed.predictor_columns]
    return pd.DataFrame({name: [subject.get(name, 0)] for name in names or ["_"]})


def values_at(
    bound: Bound,
    kind: str,
    curve: str,
    subject: Mapping[str, Any],
    frailty: float | None,
    times: Sequence[float],
    draws: Params,
) -> np.ndarray:
    """Shaped (time, draw), at stacked centred parameters."""
    chain = {key: np.asarray(value)[None] for key, value in draws.items()}
    posterior = Posterior(bound, Options(1, draw_count(draws), threads=1), chain, {}, {})
    outcome, source = None if kind == "state" else curve or None, frailty or "marginal"
    options = tables.Options(times, kind, source, outcome, None, None, None, False, 0.95)
    answers = tables.Answers(posterior, newdata_of(bound.design, subject), options)
    place = [line.name for line in answers.lines].index(curve)
    return answers.draws(0).reshape(len(answers.lines), len(times), -1)[place]
