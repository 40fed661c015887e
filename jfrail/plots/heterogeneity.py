"""The clusters' frailties, and the law that they come from."""

from __future__ import annotations

from collections.abc import Hashable, Mapping
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from jfrail.core.errors import ModelError
from jfrail.plots import canvas
from jfrail.plots.base import Facts, HoldsView, places_of, span, spread, suited, view_of
from jfrail.plots.canvas import COLOURS, FAINT, MAIN, literal

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure

_MOST_PATHS = 300
_MOST_LINEAR = 15


class FrailtyPlots(HoldsView):
    def frailties(self, clusters: Any = None, *, ax: Axes | None = None) -> Figure:
        """Each cluster's mean frailty and 95% interval, in order; for dynamic frailty, its path.

        `clusters` picks some by their labels.
        """
        suited("frailties", self._view)
        design, knots = self._facts.design, self._facts.knots
        chosen = np.arange(len(design.clusters))
        if clusters is not None:
            chosen = places_of(clusters, design.clusters, "cluster")
        ax = canvas.panel(ax)
        fit, note = self._view.affordable(len(design.clusters) * (len(knots) + 1))
        table = fit.frailties()
        table = table[table["cluster"].isin(design.clusters[chosen])]
        ax.axhline(1, color=FAINT, linewidth=1)
        if len(knots):
            end = max(span(self._facts)[1], 1.05 * knots[-1])
            label, left_out = "Time", _draw_paths(ax, table, np.array([0, *knots, end]))
        else:
            label = f"{canvas.cluster_label(design)}, in order of frailty"
            left_out = _draw_ranked(ax, table)
        if ax.dataLim.y1 > _MOST_LINEAR:
            # Linear up to 1 and logarithmic above, so that a frailty of 0 still has a place.
            ax.set_yscale("symlog", linthresh=1)
            ax.yaxis.set_major_formatter("{x:g}")
        ax.set_ylim(bottom=0)
        return canvas.label_axes([ax], label, f"Frailty ({_factor(self._facts)})", left_out, note)

    def frailty_density(
        self, others: Mapping[Hashable, Any] | None = None, *, ax: Axes | None = None
    ) -> Figure:
        """The density of a new cluster's frailty, averaged over the posterior.

        A stem at 0 is the probability of a frailty of exactly 0. `others` adds fits by name.
        """
        if others is not None and not isinstance(others, Mapping):
            raise ModelError("others must be a dict of fits by name, as in {'stable': fit}.")
        suited("frailty_density", self._view)
        named = [(canvas.family_label(self._facts.frailty), self._view)]
        for name, other in (others or {}).items():
            named.append((str(name), view_of(other, repr(name))))
            suited("frailty_density", named[-1][1], which=repr(name))
        ax, entries = canvas.panel(ax), []
        curves = [curve for name, view in named for curve in view.densities(name)]
        for place, (label, w, density, atom) in enumerate(curves):
            colour, dashes = COLOURS[place % len(COLOURS)], "-" if place < len(COLOURS) else "--"
            (line,) = ax.plot(w, density, dashes, color=colour, gid="estimate")
            entries.append((line, literal(label)))
            if atom:
                ax.vlines(0, 0, atom, color=colour, linewidth=3)
                (dot,) = ax.plot(0, atom, "o", color=colour, clip_on=False, gid="atom")
                entries.append((dot, f"Exactly 0 with probability {atom:.2g}"))
        # Where the curves last stand clear of the axis.
        right = max(w[density > 0.01].max(initial=2.0) for _, w, density, _ in curves)
        # A density may be unbounded at 0.
        top = max(max(density[w > 0.1].max(), atom) for _, w, density, atom in curves)
        ax.set(xlim=(-0.02 * right, right), ylim=(0, 1.25 * top))
        canvas.legend(ax, entries)
        return canvas.label_axes(
            [ax], f"Frailty of a new cluster ({_factor(self._facts)})", "Density"
        )


def _factor(facts: Facts) -> str:
    return "factor on the hazard" + f" of {literal(facts.outcome, 20)}" * bool(facts.outcome)


def _draw_ranked(ax: Axes, table: pd.DataFrame) -> str:
    finite = table[np.isfinite(table["mean"])].sort_values("mean", kind="stable")
    rank, many = np.arange(1, len(finite) + 1), len(finite) > canvas.MOST_VECTORS
    few = len(finite) <= canvas.MOST_TICKS
    ends = finite["low"], finite["high"]
    lines = ax.vlines(rank, *ends, color=canvas.PALE, lw=2 if few else 0.6, gid="interval")
    (dots,) = ax.plot(rank, finite["mean"], "o", color=MAIN, ms=4 if few else 1.5, gid="estimate")
    lines.set_rasterized(many)
    dots.set_rasterized(many)
    canvas.name_clusters(ax, finite["cluster"])
    canvas.legend(ax, [(dots, "Mean"), (lines, "95% interval")], above=True)
    lost = len(table) - len(finite)
    return f"Left out: {lost:,} with no finite mean." * (lost > 0)


def _draw_paths(ax: Axes, table: pd.DataFrame, edges: np.ndarray) -> str:
    """Mean paths. A few are coloured and named: all if possible, or else the two extremes."""
    periods = len(edges) - 1
    labels, means = table["cluster"].to_numpy()[::periods], table["mean"].to_numpy()
    means, x = means.reshape(-1, periods), np.repeat(edges, 2)[1:-1]
    order = spread(np.argsort(means @ np.diff(edges), kind="stable"), _MOST_PATHS)
    named = order[::-1] if len(order) <= len(COLOURS) else order[[-1, 0]]
    if len(rest := np.setdiff1d(order, named)):
        ax.plot(x, np.repeat(means[rest], 2, axis=1).T, color=FAINT, lw=0.7, alpha=0.6, gid="path")
    entries = []
    for place, colour in zip(named, COLOURS, strict=False):
        own = table.iloc[place * periods + np.repeat(np.arange(periods), 2)].assign(time=x)
        if len(named) <= 3:
            canvas.band(ax, own, colour)
        (line,) = ax.plot(x, own["mean"], color=colour, linewidth=2, gid="path")
        entries.append((line, f"Cluster {literal(labels[place])}"))
    canvas.legend(ax, entries)
    shown = f"{len(order)} of {len(labels):,} clusters, from the least frail to the most."
    return shown * (len(order) < len(labels))
