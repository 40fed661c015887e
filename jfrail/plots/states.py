"""Several outcomes over time: their incidences, the states, and what a history foretells."""

from __future__ import annotations

from itertools import cycle, islice
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from jfrail.core.errors import ModelError
from jfrail.data.design.histories import histories_of
from jfrail.data.design.joint import JointDesign
from jfrail.data.design.subjects import SAME_TIME
from jfrail.plots import canvas
from jfrail.plots.base import Facts, HoldsView, View, span, suited
from jfrail.plots.canvas import COLOURS, FAINT, INK, literal
from jfrail.plots.histories import mark_events
from jfrail.plots.observed import CURVE_LABELS, against_data, fitted_curves, group_name
from jfrail.plots.predicted import (
    Conditions,
    check_few,
    draw_predictions,
    frailty_words,
    new_rows,
    wants_data,
)

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure

_TIMES = 60
# Each time of a prediction over states is an integral over the frailty and over earlier times.
_COST, _FEWEST_DRAWS = 50, 1000
_FIRST_STATE = "#DDDDDD"


class StatePlots(HoldsView):
    def incidence(
        self,
        newdata: Any = None,
        *,
        by: str | None = None,
        outcome: str | None = None,
        frailty: Conditions = "marginal",
        ax: Axes | None = None,
    ) -> Figure:
        """Each outcome's cumulative incidence or, if it recurs, its mean number of events.

        The model's curve is drawn against the data's own, for each value of the column `by`. With
        `newdata`, it is instead predicted for each of its rows, with `frailty` as in `Fit.predict`.
        """
        views = suited("incidence", self._view, outcome)
        if wants_data(newdata, by, frailty):
            return against_data(self._view, by, outcome, ax)
        rows, names = new_rows(self._facts, newdata)
        axes, labels = canvas.outcome_panels([view.facts.outcome for view in views], ax), []
        for each, name in zip(axes, (view.facts.outcome for view in views), strict=True):
            recurs = name in _joint(self._facts).recurrent
            kind = "recurrences" if recurs else "cumulative_incidence"
            table, notes = _predicted(self._view, rows, kind, frailty, name)
            entries = draw_predictions(each, table, names)
            each.set_ylim(bottom=0)
            labels.append(("Time", CURVE_LABELS[kind] + frailty_words(self._facts, table)))
        if entries:
            canvas.shared_legend(axes, entries)
        return canvas.label_each(axes, labels, *notes)

    def states(
        self,
        newdata: Any = None,
        *,
        by: str | None = None,
        frailty: Conditions = "marginal",
        ax: Axes | None = None,
    ) -> Figure:
        """The chances of the states, stacked, with a panel for each row of `newdata`.

        Without `newdata`, the model's chances for the fitted subjects lie under Aalen and
        Johansen's estimates, with a panel for each value of the column `by`.
        """
        suited("states", self._view)
        states, label = _joint(self._facts).states.names, "Probability of each state"
        if wants_data(newdata, by, frailty):
            table, note = fitted_curves(self._view, by, None)
            groups = dict(iter(table[table["kind"] == "state"].groupby("group", sort=False)))
            parts, titles = list(groups.values()), [group_name(by, group) for group in groups]
            notes = [note]
        else:
            rows, titles = new_rows(self._facts, newdata)
            table, notes = _predicted(self._view, rows, "state", frailty)
            parts = [table.iloc[own] for own in np.split(np.arange(len(table)), len(rows))]
            titles, label = (
                titles if len(rows) > 1 else [""],
                label + frailty_words(self._facts, table),
            )
        axes = canvas.titled_panels(titles, ax)
        for each, own in zip(axes, parts, strict=True):
            entries = _stack(each, own, states)
        canvas.shared_legend(axes, entries, above=True)
        return canvas.label_axes(axes, "Time", label, *notes)

    def prognosis(
        self,
        history: Any,
        *,
        given: float | None = None,
        frailty: Conditions = "marginal",
        ax: Axes | None = None,
    ) -> Figure:
        """A new subject's events so far, and then its risk of death or of each final state.

        Each subject has a panel. The arguments are those of `Fit.predict`.
        """
        suited("prognosis", self._view)
        joint, last = _joint(self._facts), span(self._facts)[1]
        past = histories_of(joint, history)
        now = _end_of(past) if given is None else given
        if not now < last:
            raise ModelError(
                f"The fitted follow-up ends at {last:g}, so there is nothing to draw after time "
                f"{now:g}. Pass an earlier time as given=."
            )
        subjects = _at_risk(past, now)
        check_few(len(subjects), "subjects in the history")
        fit, note = self._view.affordable(_COST * _TIMES, _FEWEST_DRAWS)
        asked = {"kind": "state", "frailty": frailty, "history": history, "given": given}
        table = fit.predict(None, np.linspace(now, last, _TIMES), **asked)
        if table["given"].nunique() > 1:
            raise ModelError("The histories end at different times. Pass given=, or one at a time.")
        parts = [table.iloc[own] for own in np.split(np.arange(len(table)), len(subjects))]
        name = joint.cluster_name or "Subject"
        titles = [literal(f"{name} {own['row'].iloc[0]}", 32) * (len(parts) > 1) for own in parts]
        final = [joint.states.names[state] for state in joint.states.absorbing]
        axes, entries = canvas.titled_panels(titles, ax), dict[str, Any]()
        for each, own, subject in zip(axes, parts, subjects, strict=True):
            curves = own[own["state"].isin(final)]
            drawn = draw_predictions(each, curves, [literal(state, 24) for state in final])
            drawn = [*drawn, *_draw_past(each, self._view, past, subject, now)]
            entries |= {label: artist for artist, label in drawn}
            each.set(xlim=(0, 1.02 * last), ylim=(-0.06, 1.02))
        canvas.shared_legend(axes, [(artist, x) for x, artist in entries.items()], above=True)
        what = f"the state “{literal(final[0], 24)}”" if len(final) == 1 else "each final state"
        label = f"Probability of {what},\ngiven the history to time {now:.4g}"
        return canvas.label_axes(axes, "Time", label, note)


def _joint(facts: Facts) -> JointDesign:
    assert facts.joint is not None
    return facts.joint


def _predicted(
    view: View, rows: pd.DataFrame, kind: str, frailty: Conditions, outcome: str | None = None
) -> tuple[pd.DataFrame, list[str]]:
    """From the first time at which anyone was at risk, with notes."""
    (first, last), (fit, note) = span(view.facts), view.affordable(_COST * _TIMES, _FEWEST_DRAWS)
    # Curves bend the most at the start.
    times = first + (last - first) * np.linspace(0, 1, _TIMES) ** 1.5
    table = fit.predict(rows, times.clip(max=last), kind, frailty, outcome=outcome, given=first)
    state = literal(_joint(view.facts).states.names[0], 24)
    return table, [f"For a subject who is {state} at time {first:.4g}." * (first > 0), note]


def _stack(ax: Axes, table: pd.DataFrame, states: tuple[str, ...]) -> canvas.Entries:
    """The last state lies at the bottom, so that the final ones grow from the axis."""
    order, colours = (
        list(states[::-1]),
        [*islice(cycle(COLOURS[:6]), len(states) - 1), _FIRST_STATE],
    )
    wide = table.pivot(index="time", columns="state")
    means = wide["mean"][order].to_numpy(float).T
    areas = ax.stackplot(wide.index, means, colors=colours, alpha=0.75, lw=0.6, ec="white")
    for area in areas:
        area.set_gid("state")
    entries: list[tuple[Any, str]] = list(zip(areas, (literal(x, 24) for x in order), strict=True))[
        ::-1
    ]
    if "observed" in table:
        edges = wide["observed"][order[:-1]].to_numpy(float).cumsum(axis=1)
        lines = ax.plot(
            wide.index, edges, color=INK, lw=0.9, drawstyle="steps-post", gid="observed"
        )
        entries.append((lines[0], "Data (Aalen-Johansen)"))
    ax.set(xlim=(wide.index[0], wide.index[-1]), ylim=(0, 1))
    return entries


def _end_of(past: JointDesign) -> float:
    outcomes = (own.outcome.on_calendar() for own in past.outcomes.values())
    return max(float(own.last_time.max(initial=0)) for own in outcomes)


def _at_risk(past: JointDesign, now: float) -> np.ndarray:
    """The subjects that have a prediction. Any others only tell of their clusters."""
    subjects = np.unique(np.concatenate(list(past.subjects.values())))
    for target, (name, own) in zip(past.states.target, past.outcomes.items(), strict=True):
        if target in past.states.absorbing:
            rows = own.outcome.on_calendar()
            has_left = (rows.events > 0) & (rows.stop <= now * (1 + SAME_TIME))
            subjects = np.setdiff1d(subjects, past.subjects[name][has_left])
    return subjects


def _draw_past(ax: Axes, view: View, past: JointDesign, subject: int, now: float) -> canvas.Entries:
    entries: list[tuple[Any, str]] = [(ax.axvspan(0, now, color="0.94", lw=0, zorder=0), "History")]
    ax.axvline(now, color=FAINT, linewidth=1)
    for own, (name, design) in zip(view.outcomes(), past.outcomes.items(), strict=True):
        outcome = design.outcome.on_calendar()
        outcome = outcome.take((past.subjects[name] == subject) & (outcome.last_time <= now))
        entries += mark_events(ax, own.facts, outcome, np.zeros(len(outcome.stop)), 6.0)
    return entries
