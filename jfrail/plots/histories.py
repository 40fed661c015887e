"""What happened in each cluster over time, alone or beside what the model expects."""

from __future__ import annotations

from collections.abc import Sequence
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from jfrail.core.errors import ModelError
from jfrail.data.design import Design, Outcome
from jfrail.data.design.subjects import subjects_of
from jfrail.plots import canvas
from jfrail.plots.base import Facts, HoldsView, places_of, spread, suited
from jfrail.plots.canvas import ACCENT, COLOURS, FAINT, INK, MAIN, literal

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure

_MOST_LINES = 200
_MARKS = (ACCENT, INK, MAIN, *COLOURS[2:6])
_PANELS, _MOST_PANELS = 12, 60


class HistoryPlots(HoldsView):
    def events(self, clusters: Any = None, *, ax: Axes | None = None) -> Figure:
        """Each cluster's time at risk and its events; `clusters` picks some by their labels."""
        every = [view.facts for view in self._view.outcomes()]
        designs, design = [facts.followed for facts in every], self._facts.followed
        chosen, note = _chosen(designs, clusters, canvas.MOST_TICKS, _MOST_LINES)
        rows = [np.flatnonzero(np.isin(own.covariates.cluster, chosen)) for own in designs]
        heights = _heights(every, rows, chosen)
        lines = len(np.unique(np.concatenate(heights)))
        height = 1.6 + len(chosen) * (0.2 if lines > len(chosen) else 0.14)
        ax = canvas.panel(ax, max(height, min(6.0, 1.6 + 0.05 * lines)))
        size, entries = 4.0 if lines <= _MOST_LINES else 1.5, list[tuple[Any, str]]()
        for facts, own, y in zip(every, rows, heights, strict=True):
            outcome = facts.followed.outcome.on_calendar().take(own)
            line = ax.hlines(
                y, outcome.start, outcome.stop, color=FAINT, lw=size / 4, gid="at_risk"
            )
            line.set_rasterized(len(own) > canvas.MOST_VECTORS)
            entries += [(line, "At risk")] * (not entries) + mark_events(
                ax, facts, outcome, y, size
            )
        labels = [literal(label, 24) for label in design.clusters[chosen]]
        ax.set_yticks(range(len(chosen)), labels, fontsize=8)
        ax.set_ylim(len(chosen) - 0.4, -0.6)
        canvas.legend(ax, entries, above=True)
        return canvas.label_axes([ax], "Time", canvas.cluster_label(design), note)

    def counts(
        self, clusters: Any = None, *, outcome: str | None = None, ax: Axes | None = None
    ) -> Figure:
        """Each cluster's events so far against the number fitted, with a panel for each cluster.

        Of several outcomes it shows `outcome`, by default the first.
        """
        view = suited("counts", self._view, outcome)[0]
        design, outcome = view.facts.followed, view.facts.outcome
        chosen, note = _chosen([design], clusters, _PANELS, _MOST_PANELS)
        axes = canvas.panels(len(chosen), 4, 1.6, ax)
        fit, thinning = view.for_checks(len(design.table), clusters=chosen)
        table = fit.fitted_counts(outcome=outcome)
        for each, code, label in zip(axes, chosen, design.clusters[chosen], strict=True):
            own = table[table["cluster"] == label]
            rows = design.outcome.on_calendar().take(design.covariates.cluster == code)
            style = canvas.observed_style(rows, own["time"])
            canvas.band(each, own, MAIN)
            canvas.limits(each, own, MAIN)
            (fitted,) = each.plot(own["time"], own["mean"], color=MAIN, gid="estimate")
            (seen,) = each.plot(
                own["time"], own["observed"], color=INK, lw=1, drawstyle=style, gid="observed"
            )
            # A nested level's label says whose it is, and needs the room.
            name = design.cluster_name or "row"
            title = label if design.groupings and ":" in name else f"{name} {label}"
            each.set_title(literal(title, 22), fontsize="small")
            each.set_ylim(top=max(1.05, each.get_ylim()[1]))
            each.locator_params(axis="x", nbins=3)
            canvas.whole_ticks(each.yaxis)
        canvas.legend(axes[0], [(seen, "Data"), (fitted, "Model")])
        dotted = "Dotted lines are 95% limits for the data."
        label = "Events so far" + f" ({literal(outcome)})" * bool(outcome)
        return canvas.label_axes(axes, "Time", label, dotted, note, thinning)


def mark_events(
    ax: Axes, facts: Facts, outcome: Outcome, y: np.ndarray, size: float
) -> list[tuple[Any, str]]:
    """Of some rows of one outcome. A cross is an event that ends a subject's follow-up."""
    name, colour, marker, entries = "Event", ACCENT, "o", list[tuple[Any, str]]()
    if facts.joint and facts.outcome:
        states, place = facts.joint.states, list(facts.joint.outcomes).index(facts.outcome)
        name, colour = literal(facts.outcome, 24), _MARKS[place % len(_MARKS)]
        marker = "x" if states.target[place] in states.absorbing else "o"
    if (exact := outcome.events > 0).any():
        look: dict[str, Any] = (
            {"ms": 1.5 * size, "mew": size / 3} if marker == "x" else {"ms": size}
        )
        (dots,) = ax.plot(outcome.stop[exact], y[exact], marker, color=colour, gid="event", **look)
        entries.append((dots, name))
    if (within := outcome.bracketed).any():
        ends = outcome.stop[within], outcome.upper[within]
        bars = ax.hlines(y[within], *ends, color=colour, linewidth=size / 2, gid="interval")
        entries.append((bars, f"{name} within this interval"))
    if (counted := outcome.counts > 0).any():
        middle, counts = (outcome.start + outcome.stop)[counted] / 2, outcome.counts[counted]
        area = counts * min(size**2, 5 * size**2 / counts.max())
        discs = ax.scatter(middle, y[counted], area, colour, lw=0, zorder=3, gid="count")
        plural = name if facts.outcome else "Events"
        entries.append((discs, f"{plural} in an interval (area shows how many)"))
    for artist, _ in entries:
        artist.set_rasterized(len(y) > canvas.MOST_VECTORS)
    return entries


def _chosen(
    designs: Sequence[Design], clusters: Any, default: int, most: int
) -> tuple[np.ndarray, str]:
    """The clusters asked for, or else a spread from the fewest events to the most, and a note."""
    if clusters is not None:
        chosen = places_of(clusters, designs[0].clusters, "cluster")
        if len(chosen) > most:
            raise ModelError(f"This plot has room for {most} clusters, not {len(chosen):,}.")
        return chosen, ""
    cluster = np.concatenate([own.covariates.cluster for own in designs])
    outcomes, present = [own.outcome.on_calendar() for own in designs], np.unique(cluster)
    events = np.bincount(cluster, np.concatenate([own.total_events for own in outcomes]))
    end = np.zeros(len(events))
    np.maximum.at(end, cluster, np.concatenate([own.last_time for own in outcomes]))
    note = f"{default} of {len(present):,} clusters, evenly from the fewest events to the most."
    order = present[np.lexsort((-end[present], events[present]))]
    return spread(order, default), note * (len(present) > default)


def _heights(
    every: Sequence[Facts], rows: Sequence[np.ndarray], chosen: np.ndarray
) -> list[np.ndarray]:
    """For each outcome's rows: its cluster's line, about which its subjects get a lane each."""
    parts = []
    for facts, own in zip(every, rows, strict=True):
        design, outcome = facts.followed, facts.followed.outcome.on_calendar()
        subject = (
            facts.joint.subjects[str(facts.outcome)] if facts.joint else subjects_of(design).codes
        )
        columns = {"start": outcome.start, "stop": outcome.last_time, "subject": subject}
        parts.append(pd.DataFrame(columns | {"cluster": design.covariates.cluster}).iloc[own])
    table = pd.concat(parts, ignore_index=True)
    heights = pd.Index(chosen).get_indexer(pd.Index(table["cluster"])).astype(float)
    for _, members in table.sort_values(["start", "stop"]).groupby("cluster"):
        lane = pd.factorize(members["subject"])[0]
        heights[members.index] += 0.75 * ((lane + 0.5) / (lane.max() + 1) - 0.5)
    return np.split(heights, np.cumsum([len(own) for own in rows])[:-1])
