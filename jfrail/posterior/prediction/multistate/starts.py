"""Where the subjects of a prediction start: their states, clocks, covariates and clusters."""

from collections.abc import Collection
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from jfrail.core.errors import DataError, ModelError, choices, warn
from jfrail.data.design import Covariates, Design
from jfrail.data.design.joint import JointDesign
from jfrail.data.design.states import EVENT_FREE, States
from jfrail.data.tables import as_table
from jfrail.density.bound import Bound
from jfrail.posterior.prediction import request
from jfrail.posterior.prediction.predictor import Source, distinct


class Starts(NamedTuple):
    """Arrays run over the subjects."""

    labels: pd.Index
    frailty: np.ndarray
    """In words."""
    covariates: tuple[Covariates, ...]
    """For each outcome."""
    given: np.ndarray
    state: np.ndarray
    age: np.ndarray
    """What each outcome's clock reads at `given`, on the last axis."""
    design: Design | JointDesign
    """The data that tell of the clusters' frailties."""
    cluster: np.ndarray
    """Among that design's clusters, or -1."""
    had: np.ndarray | None = None
    """With a history, which outcomes that happen only once have done so, on the last axis."""

    @property
    def has_history(self) -> bool:
        return self.had is not None

    def kinds(self) -> tuple[np.ndarray, np.ndarray]:
        """One subject of each kind, and which of those each subject is."""
        others = [distinct(own)[1] for own in self.covariates]
        first = replace(self.covariates[0], cluster=self.cluster)
        return distinct(first, self.given, self.state, self.age, *others)


def predicted_states(design: Design | JointDesign) -> States:
    """An only outcome is taken to lead to a state of its own, as its first event does."""
    if isinstance(design, Design):
        return States((EVENT_FREE, "event"), (0,), (1,))
    return design.states


def reached_from(states: States, first: set[int]) -> set[int]:
    reached = set(first)
    for source, target in sorted(zip(states.source, states.target, strict=True)):
        reached |= {target} if source in reached else set()
    return reached


def checked_state(states: States, state: Any) -> int:
    if state is None:
        return 0
    if str(state) not in states.names:
        raise ModelError(f"There is no state {state!r}. {choices(state, states.names)}")
    if (place := states.names.index(str(state))) in states.absorbing:
        raise ModelError(
            f"No outcome leads out of the state {state!r}, so there is nothing to predict from it."
        )
    return place


def rows_of(
    model: Bound, newdata: Any, source: Source, named: tuple[str, ...] | None
) -> tuple[pd.Index, np.ndarray, tuple[Covariates, ...]]:
    """The rows' labels, in words their frailty, and their covariates for each outcome."""
    design, found, warnings = model.design, [], list[str]()
    has_own_rows = isinstance(design, JointDesign) and not design.shares_table
    table = None if newdata is None else as_table(newdata)
    if has_own_rows and table is None:
        table = next(iter(design.outcomes.values())).table
    for name, own in model.outcomes.items():
        # A list may name groups that only other outcomes have.
        is_apart = named is not None and not own.design.groupings
        wanted = "marginal" if is_apart and design.cluster_name not in (named or ()) else source
        try:
            found.append(request.new_rows(own, table, wanted, named, warnings.append))
        except DataError as error:
            if newdata is None and has_own_rows:
                raise DataError(
                    f"With newdata=None the rows are the first outcome's, and they cannot serve "
                    f"{name!r}. Pass a table with the covariates of every outcome. {error}"
                ) from None
            raise
    for warning in dict.fromkeys(warnings):
        warn(warning)
    groupings = [len(own.groupings) for own in design.outcomes.values()]
    words = found[int(np.argmax(groupings))].frailty
    if named and len({tuple(own.frailty) for own in found}) > 1:
        each = zip(*(own.frailty for own in found), strict=True)
        words = np.array([", ".join(_known(row)) or "marginal" for row in each])
    return found[0].labels, words, tuple(own.covariates for own in found)


def _known(words: tuple[str, ...]) -> dict[str, None]:
    names = (name for own in words for name in own.split(", "))
    return dict.fromkeys(name for name in names if name not in ("marginal", "cluster"))


def from_rows(
    model: Bound,
    newdata: Any,
    source: Source,
    named: tuple[str, ...] | None,
    given: float,
    state: Any,
) -> Starts:
    """Subjects of whom it is known only that they are in this state at `given`."""
    states = predicted_states(model.design)
    place = checked_state(states, state)
    if given and place not in reached_from(states, {0}):
        raise ModelError(
            f"The state {state!r} cannot be reached from {states.names[0]!r}, where a new subject "
            "starts. Leave `given` out to start in it at time 0, or pass the subject's history."
        )
    labels, words, covariates = rows_of(model, newdata, source, named)
    count = len(labels)
    return Starts(
        labels,
        words,
        covariates,
        np.full(count, given),
        np.full(count, place),
        np.full((count, len(covariates)), given),
        model.design,
        covariates[0].cluster,
    )


def follow_up(model: Bound, starts: Starts, asked: Collection[str]) -> np.ndarray:
    """For each subject, the last time observed in its stratum by all the outcomes asked about.

    If no outcome is, it is the last time observed by any.
    """
    pairs = zip(model.outcomes.items(), starts.covariates, strict=True)
    lasts = {name: request.follow_up(own, x, on_own_clock=False) for (name, own), x in pairs}
    chosen = [lasts[name] for name in asked if name in lasts]
    return np.min(chosen, axis=0) if chosen else np.max(list(lasts.values()), axis=0)
