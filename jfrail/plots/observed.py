"""The curves of `fitted_curves`: the model's against the data's own."""

from __future__ import annotations

from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from jfrail.plots import canvas
from jfrail.plots.base import (
    Facts,
    View,
    own_values,
    time_label,
)
from jfrail.plots.canvas import COLOURS, INK, literal
from jfrail.plots.predicted import MOST_BANDS, check_few

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure

CURVE_LABELS = {
    "survival": "Probability of no event",
    "recurrences": "Mean number of events so far",
    "cumulative_incidence": "Cumulative incidence",
}


def fitted_curves(view: View, by: str | None, outcome: Any) -> tuple[pd.DataFrame, str]:
    """The table, and a note on it."""
    for design in view.facts.whole.outcomes.values():
        check_few(len(design.groups(by)), f"values of {by!r}")
    fit, thinning = view.for_checks(3 * len(view.facts.design.table))
    table, known = fit.fitted_curves(by, outcome=outcome), own_values(view.facts)
    is_known = bool(known) and table["frailty"].iloc[0] == "cluster"
    notes = [f"The model's curve uses {known}." * is_known, thinning]
    if table["mean"].isna().any():
        notes.append("The model is not drawn where it depends on a state with nobody at risk.")
    return table, "\n".join(filter(None, notes))


def group_name(by: str | None, group: Any) -> str:
    return "" if by is None else literal(f"{by} = {group}", 60)


def against_data(view: View, by: str | None, outcome: Any, ax: Axes | None) -> Figure:
    """A panel for each outcome."""
    table, note = fitted_curves(view, by, outcome)
    is_joint = view.facts.joint is not None
    parts = list(table.groupby("outcome", sort=False)) if is_joint else [(None, table)]
    views = [view.outcomes(name)[0] for name, _ in parts]
    axes, labels, notes = canvas.outcome_panels([x.facts.outcome for x in views], ax), [], [note]
    for each, own, (_, curves) in zip(axes, views, parts, strict=True):
        entries, kind = _draw(each, own.facts, curves, by), curves["kind"].iloc[0]
        labels.append(("Time" if is_joint else time_label(own.facts), CURVE_LABELS[kind]))
    estimate = {"survival": "Data (Kaplan-Meier)"}.get(kind, "Data")
    if kind == "survival" and view.facts.design.outcome.bracketed.any():
        estimate = "Data (Turnbull)"
        notes.append("The shading is for the model's curve alone. goodness_of_fit tests the gap.")
    elif is_joint:
        names = {"recurrences": "Ghosh-Lin", "cumulative_incidence": "Aalen-Johansen"}
        used = table["kind"].map(names).dropna().unique()
        estimate = f"Data ({', '.join(used)})"
    entries.append((each.plot([], [], color=INK, linewidth=0.9)[0], estimate))
    if table["group"].nunique() <= MOST_BANDS and table["observed_low"].notna().any():
        entries.append(canvas.limits_entry(each))
    canvas.shared_legend(axes, entries)
    was_empty = table.groupby("group")["observed"].shift().eq(0)
    if kind == "survival" and (was_empty & (table["at_risk"] > 0)).any():
        notes.append(
            "The data's curve fell to 0 before some rows entered, and says nothing after that."
        )
    return canvas.label_each(axes, labels, *notes)


def _draw(ax: Axes, facts: Facts, table: pd.DataFrame, by: str | None) -> list[tuple[Any, str]]:
    members, outcome = facts.design.groups(by), facts.design.outcome
    entries, parts = [], table.groupby("group", sort=False)
    for (group, own), colour in zip(parts, COLOURS, strict=False):
        if len(parts) <= MOST_BANDS:
            canvas.band(ax, own, colour)
            if table["observed_low"].notna().any():
                canvas.limits(ax, own, colour)
        (fitted,) = ax.plot(own["time"], own["mean"], color=colour, linewidth=2, gid="estimate")
        shade, rows = INK if by is None else colour, members.get(group, np.empty(0, int))
        style = canvas.observed_style(outcome.take(rows), own["time"])
        if facts.joint and outcome.kind != "counts":
            style = "steps-post"
        ax.plot(own["time"], own["observed"], color=shade, lw=0.9, drawstyle=style, gid="observed")
        entries.append((fitted, group_name(by, group) or "Model"))
    # The limits fly apart where few are at risk, and must not set the scale.
    top, kind = 1.15 * table[["observed", "high"]].max(axis=None), table["kind"].iloc[0]
    top = {"survival": 1.02, "cumulative_incidence": min(top, 1.02)}.get(kind, top)
    ax.set_ylim(0, top if 0 < top < np.inf else None)
    return entries
