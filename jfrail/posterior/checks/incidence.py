"""The curves of several outcomes: the data's own, beside what the posterior expects of them.

Both are one product integral, of the events in one case and of their compensators in the other.
So late entry, censoring and covariates that change act on both alike, and none needs a model.
"""

from collections.abc import Sequence
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from jfrail.core.errors import ModelError, warn
from jfrail.data.design import Design
from jfrail.data.design.joint import JointDesign
from jfrail.data.design.states import States
from jfrail.data.design.subjects import SAME_TIME
from jfrail.posterior.checks import curves, empirical, occupation
from jfrail.posterior.checks.compensator import (
    drawn_frailties,
    mean_hazard,
    mean_hazard_in_calendar_time,
)
from jfrail.posterior.checks.curves import LEAST_SHARE, MOST_TIMES, thinned
from jfrail.posterior.checks.outcomes import Checked, Checks, chosen
from jfrail.posterior.prediction.intervals import COLUMNS, mean_and_interval
from jfrail.posterior.prediction.request import checked_level


class _System(NamedTuple):
    """Outcomes whose curves depend on each other, and which of the curves to give."""

    states: States
    designs: dict[str, Design]
    subjects: dict[str, np.ndarray]
    shown: Sequence[str]
    with_states: bool = False


def fitted_curves(checks: Checks, by: str | None, outcome: Any, level: float) -> pd.DataFrame:
    design, names = checks.posterior.model.design, chosen(checks.posterior.model, outcome)
    if not isinstance(design, JointDesign):
        return curves.fitted_curves(Checked(checks), by, level)
    names, level = _with_curves(design, names), checked_level(level)
    for own in design.outcomes.values():
        own.warn_if_outcome(by)
    tables = []
    for system in _systems(design, names, with_states=outcome is None):
        members = {name: own.groups(by) for name, own in system.designs.items()}
        for label in dict.fromkeys(label for own in members.values() for label in own):
            rows = {name: own.get(label, np.empty(0, int)) for name, own in members.items()}
            part = system._replace(
                designs={name: own.take(rows[name]) for name, own in system.designs.items()},
                subjects={name: own[rows[name]] for name, own in system.subjects.items()},
            )
            tables += [table.assign(group=label) for table in _tables(checks, part, level)]
    place = {name: index for index, name in enumerate(names)}
    tables.sort(key=lambda table: place.get(table["outcome"].iloc[0], len(place)))
    table = pd.concat(tables, ignore_index=True)
    return table[["group", *table.columns[:-1]]]


def with_earlier_events(design: JointDesign, column: str) -> JointDesign:
    """With a column of how many recurrences its subject had had by the start of each row."""
    parts, outcomes = [], {}
    for name in design.recurrent:
        rows = design.outcomes[name].outcome.on_calendar()
        known = {"time": rows.last_time * (1 - SAME_TIME), "count": rows.total_events}
        parts.append(pd.DataFrame({"subject": design.subjects[name], **known}))
    events = pd.concat(parts).sort_values("time")
    events["count"] = events.groupby("subject")["count"].cumsum()
    for name, own in design.outcomes.items():
        starts = {"subject": design.subjects[name], "time": own.outcome.on_calendar().start}
        asked = pd.DataFrame(starts).sort_values("time")
        found = pd.merge_asof(asked, events, on="time", by="subject").set_axis(asked.index)
        count = found["count"].sort_index().fillna(0).clip(upper=2).to_numpy(int)
        labels = np.array(["0", "1", "2 or more"])[count]
        outcomes[name] = replace(own, table=own.table.assign(**{column: labels}))
    return replace(design, outcomes=outcomes)


def _with_curves(design: JointDesign, names: list[str]) -> list[str]:
    lacking = [name for name in names if design.outcomes[name].outcome.bracketed.any()]
    for name in lacking:
        reason = (
            f"{name!r} has no curve, since with interval censoring nobody knows when a row "
            "stopped being at risk. Use goodness_of_fit() or residuals() for it."
        )
        if len(lacking) == len(names):
            raise ModelError(reason)
        warn(reason)
    return [name for name in names if name not in lacking]


def _systems(design: JointDesign, names: list[str], with_states: bool) -> list[_System]:
    """One for the states and all that leaves them alone, and one for each event that comes once."""
    states, place = design.states, {name: index for index, name in enumerate(design.outcomes)}
    movers = [name for name in place if states.moves(place[name])]
    once = [name for name in names if name not in (*movers, *design.recurrent)]
    systems, shown = [], [name for name in names if name not in once]
    if shown:
        needed = [name for name in place if name in (*movers, *shown)]
        source, target = (tuple(ends[place[name]] for name in needed) for ends in states[1:])
        designs = {name: design.outcomes[name] for name in needed}
        subjects = {name: design.subjects[name] for name in needed}
        own = States(states.names, source, target)
        systems.append(_System(own, designs, subjects, shown, with_states and bool(movers)))
    for name in once:
        designs, subjects = {name: design.outcomes[name]}, {name: design.subjects[name]}
        for rival in movers:
            designs[rival], subjects[rival] = _while_free(design, rival, name)
        rivals = States(("free", "not"), (0,) * len(designs), (1,) * len(designs))
        systems.append(_System(rivals, designs, subjects, [name]))
    return systems


def _while_free(design: JointDesign, rival: str, name: str) -> tuple[Design, np.ndarray]:
    """A terminal outcome's rows, up to the subject's event of `name` or its censoring."""
    first, own = design.outcomes[name].outcome.on_calendar(), design.outcomes[rival]
    ends = pd.DataFrame({"stop": first.stop, "had": first.events > 0})
    ends = ends.groupby(design.subjects[name]).max().reindex(design.subjects[rival])
    end, had = ends["stop"].fillna(0.0).to_numpy(), ends["had"].eq(True).to_numpy()
    rows = own.outcome.on_calendar()
    events = rows.events * (rows.stop < end * np.where(had, 1 - SAME_TIME, 1 + SAME_TIME))
    stop = np.maximum(own.outcome.stop - (rows.stop - end).clip(min=0), own.outcome.start)
    kept = (rows.start < end) | (events > 0)
    cut = replace(own, outcome=replace(own.outcome, stop=stop, events=events))
    return cut.take(kept), design.subjects[rival][kept]


def _hazard(checked: Checked, design: Design, times: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    drawn = drawn_frailties(checked)
    if design.outcome.origin is not None or not len(design.table):
        return mean_hazard_in_calendar_time(drawn, design, times)
    return mean_hazard(drawn, checked.predictor(1.0), design, times)


def _tables(checks: Checks, system: _System, level: float) -> list[pd.DataFrame]:
    """One for each curve that is shown."""
    states, designs, design = system.states, system.designs, checks.posterior.model.design
    assert isinstance(design, JointDesign)
    rows = occupation.tied([own.outcome for own in designs.values()])
    times = thinned(np.unique(np.concatenate([*map(empirical.recorded_times, rows)])), MOST_TIMES)
    seen = occupation.observed(states, rows, list(system.subjects.values()), times)
    each = (_hazard(Checked(checks, name), own, times) for name, own in designs.items())
    hazards, variances = map(np.array, zip(*each, strict=True))
    just_after_first = np.maximum(times, np.nextafter(times[0], np.inf))
    at_risk = np.array([empirical.at_risk(own, just_after_first) for own in rows])
    first = occupation.first_values(states, rows)
    expected = occupation.expected(states, first, hazards, variances, at_risk)
    stranded = occupation.stranded(states, seen, at_risk)

    def table(curve: int, kind: str, present: np.ndarray, **labels: str) -> pd.DataFrame:
        draws, variance, falls, rises = (values[:, curve] for values in expected)
        mean, left = draws.mean(axis=1), variance - draws.var(axis=1)
        is_chance = kind != "recurrences"
        limits = empirical.share_limits if is_chance else empirical.hazard_limits
        low, high = limits(mean, np.maximum(left, LEAST_SHARE * variance), level)
        columns = {"outcome": None, "state": None, **labels}
        found = pd.DataFrame({**columns, "time": times, "observed": seen[:, curve]})
        found[COLUMNS] = mean_and_interval(draws, level)
        # The times are those of the data, at which the curve may just have taken a step.
        found = found.assign(
            at_risk=present,
            kind=kind,
            frailty="cluster",
            observed_low=(low - falls).clip(min=0),
            observed_high=(high + rises).clip(max=1 if is_chance else None),
        )
        found.loc[stranded[:, curve], [*COLUMNS, "observed_low", "observed_high"]] = np.nan
        return found

    tables = []
    for place, name in enumerate(designs):
        if name in system.shown:
            kind = "recurrences" if name in design.recurrent else "cumulative_incidence"
            tables.append(table(len(states.names) + place, kind, at_risk[place], outcome=name))
    for place, name in enumerate(states.names if system.with_states else ()):
        present = at_risk[np.equal(states.source, place)].max(axis=0, initial=0)
        tables.append(table(place, "state", present, state=name))
    return tables
