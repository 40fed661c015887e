"""What happened in each cluster over time, alone or beside what the model expects."""

from __future__ import annotations

from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from jfrail.core.errors import ModelError
from jfrail.data.design import Design
from jfrail.data.design.subjects import subjects_of
from jfrail.plots import canvas
from jfrail.plots.base import HoldsView, check_applies, places_of, spread
from jfrail.plots.canvas import ACCENT, FAINT, INK, MAIN, literal

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure

_MOST_LINES = 200
_PANELS, _MOST_PANELS = 12, 60


class HistoryPlots(HoldsView):
    def events(self, clusters: Any = None, *, ax: Axes | None = None) -> Figure:
        """Each cluster's time at risk and its events; `clusters` picks some by their labels."""
        design = self._facts.followed
        chosen, note = _chosen(design, clusters, canvas.MOST_TICKS, _MOST_LINES)
        rows = np.flatnonzero(np.isin(design.covariates.cluster, chosen))
        outcome = design.outcome.take(rows)
        place = pd.Index(chosen).get_indexer(pd.Index(design.covariates.cluster[rows]))
        lanes = _lanes(design, rows)
        y = place + lanes
        height = 1.6 + len(chosen) * (0.2 if lanes.any() else 0.14)
        ax = canvas.panel(ax, max(height, min(6.0, 1.6 + 0.05 * len(np.unique(y)))))
        size = 4.0 if len(np.unique(y)) <= _MOST_LINES else 1.5
        at_risk = ax.hlines(y, outcome.start, outcome.stop, color=FAINT, lw=size / 4, gid="at_risk")
        entries: list[tuple[Any, str]] = [(at_risk, "At risk")]
        if (exact := outcome.events > 0).any():
            (dots,) = ax.plot(
                outcome.stop[exact], y[exact], "o", color=ACCENT, ms=size, gid="event"
            )
            entries.append((dots, "Event"))
        if (within := outcome.bracketed).any():
            ends = outcome.stop[within], outcome.upper[within]
            bars = ax.hlines(y[within], *ends, color=ACCENT, linewidth=size / 2, gid="interval")
            entries.append((bars, "Event within this interval"))
        if (counted := outcome.counts > 0).any():
            middle, counts = (outcome.start + outcome.stop)[counted] / 2, outcome.counts[counted]
            area = counts * min(size**2, 5 * size**2 / counts.max())
            discs = ax.scatter(middle, y[counted], area, ACCENT, lw=0, zorder=3, gid="count")
            entries.append((discs, "Events in an interval (area shows how many)"))
        for artist, _ in entries:
            artist.set_rasterized(len(rows) > canvas.MOST_VECTORS)
        labels = [literal(label, 24) for label in design.clusters[chosen]]
        ax.set_yticks(range(len(chosen)), labels, fontsize=8)
        ax.set_ylim(len(chosen) - 0.4, -0.6)
        canvas.legend(ax, entries, above=True)
        return canvas.label_axes([ax], "Time", canvas.cluster_label(design), note)

    def counts(self, clusters: Any = None, *, ax: Axes | None = None) -> Figure:
        """Each cluster's events so far against the number fitted, with a panel for each cluster."""
        check_applies("counts", self._facts)
        design = self._facts.followed
        chosen, note = _chosen(design, clusters, _PANELS, _MOST_PANELS)
        axes = canvas.panels(len(chosen), 4, 1.6, ax)
        fit, thinning = self._view.affordable(len(design.table), clusters=chosen)
        table = fit.fitted_counts()
        for each, code, label in zip(axes, chosen, design.clusters[chosen], strict=True):
            own = table[table["cluster"] == label]
            outcome = design.outcome.take(design.covariates.cluster == code)
            style = canvas.observed_style(outcome, own["time"])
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
        return canvas.label_axes(axes, "Time", "Events so far", dotted, note, thinning)


def _chosen(design: Design, clusters: Any, default: int, most: int) -> tuple[np.ndarray, str]:
    """The clusters asked for, or else a spread from the fewest events to the most, and a note."""
    if clusters is not None:
        chosen = places_of(clusters, design.clusters, "cluster")
        if len(chosen) > most:
            raise ModelError(f"This plot has room for {most} clusters, not {len(chosen):,}.")
        return chosen, ""
    cluster, count = design.covariates.cluster, len(design.clusters)
    events, end = np.bincount(cluster, design.outcome.total_events, count), np.zeros(count)
    np.maximum.at(end, cluster, design.outcome.last_time)
    note = f"{default} of {count:,} clusters, evenly from the fewest events to the most."
    return spread(np.lexsort((-end, events)), default), note * (count > default)


def _lanes(design: Design, rows: np.ndarray) -> np.ndarray:
    """Each row's offset from its cluster's line: subjects at risk together get a lane each."""
    outcome, cluster = design.outcome, design.covariates.cluster[rows]
    table = pd.DataFrame({"start": outcome.start[rows], "stop": outcome.last_time[rows]})
    subject, offsets = subjects_of(design).codes[rows], np.zeros(len(rows))
    for _, own in table.sort_values(["start", "stop"]).groupby(pd.Series(cluster)):
        lane = pd.factorize(subject[own.index])[0]
        count = lane.max() + 1
        offsets[own.index] = 0.75 * ((lane + 0.5) / count - 0.5)
    return offsets
