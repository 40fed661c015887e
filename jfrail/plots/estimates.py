"""The covariates' effects, and the number of change points."""

from __future__ import annotations

from collections.abc import Sequence
from itertools import cycle
from typing import TYPE_CHECKING

import numpy as np
import pandas as pd

from jfrail.plots import canvas
from jfrail.plots.base import Facts, HoldsView, View, places_of, suited
from jfrail.plots.canvas import COLOURS, FAINT, INK, literal

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure

_MOST_COEFFICIENTS = 80
_LARGEST_RATIO = 1e30
_VISIBLE = 0.002
_NUMBERS = ["middle", "low", "high"]


def effects(*views: View) -> tuple[pd.DataFrame, bool]:
    """Each effect's `outcome`, `middle`, `low` and `high`, and whether they are hazard ratios."""
    table = pd.concat(view.coefficients().assign(outcome=view.facts.outcome) for view in views)
    logs = table[["median", "low", "high"]]
    are_ratios = all(view.facts.is_proportional for view in views) and bool(
        (logs.abs() < np.log(_LARGEST_RATIO)).all(axis=None)
    )
    values = logs.apply(np.exp) if are_ratios else table[["mean", "low", "high"]]
    return values.set_axis(_NUMBERS, axis=1).assign(outcome=table["outcome"].array), are_ratios


def effect_name(facts: Facts, are_ratios: bool) -> str:
    if not facts.is_proportional:
        return "Coefficient (not a hazard ratio)"
    name = "Hazard ratio" if are_ratios else "Log hazard ratio"
    name += " at the same frailty" * facts.has_frailty
    return name + " in a typical level" * bool(facts.design.groupings)


def largest_strata(facts: Facts) -> tuple[np.ndarray, str]:
    """As many strata as there are colours, and a note if that is not all."""
    sizes = np.bincount(facts.design.covariates.stratum)
    shown = np.sort(np.argsort(-sizes, kind="stable")[: len(COLOURS)])
    return shown, f"The {len(shown)} largest of {len(sizes):,} strata." * (len(shown) < len(sizes))


def of_stratum(table: pd.DataFrame, facts: Facts, stratum: int) -> pd.DataFrame:
    strata = facts.design.strata
    return table if strata is None else table[table["stratum"] == strata[stratum]]


class EstimatePlots(HoldsView):
    def forest(
        self,
        coefficients: str | Sequence[str] | None = None,
        *,
        outcome: str | None = None,
        ax: Axes | None = None,
    ) -> Figure:
        """Hazard ratios with 95% intervals; under a Box-Cox link, the coefficients themselves.

        Several outcomes each have a heading, and `outcome` picks one.
        """
        views = suited("forest", self._view, outcome)
        (table, are_ratios), note = effects(*views), ""
        if coefficients is not None:
            known = table.index.unique()
            table = table.loc[known[places_of(coefficients, known, "coefficient")]]
        elif len(table) > _MOST_COEFFICIENTS:
            note = f"The first {_MOST_COEFFICIENTS} of {len(table):,} coefficients."
            table = table.head(_MOST_COEFFICIENTS)
        parts = table.groupby("outcome", sort=False, dropna=False)
        ax = canvas.panel(ax, 1.1 + 0.26 * (len(table) + len(parts) * bool(self._facts.outcome)))
        ax.axvline(float(are_ratios), color=FAINT, linewidth=1)
        _draw_forest(ax, [own for _, own in parts])
        if are_ratios:
            _ratio_scale(ax)
        facts = min((view.facts for view in views), key=lambda own: own.is_proportional)
        return canvas.label_axes(
            [ax], f"{effect_name(facts, are_ratios)}, with 95% interval", "", note
        )

    def count(self, *, outcome: str | None = None, ax: Axes | None = None) -> Figure:
        """The posterior probability of each number of change points, beside its prior."""
        views = suited("count", self._view, outcome)
        axes = canvas.outcome_panels([view.facts.outcome for view in views], ax, 3.4)
        notes = [_draw_count(each, view) for each, view in zip(axes, views, strict=True)]
        labels = [("Number of change points", "Probability")] * len(axes)
        return canvas.label_each(axes, labels, *notes)


def _draw_forest(ax: Axes, parts: Sequence[pd.DataFrame]) -> None:
    labels: list[str] = []
    headings, places, texts = [], [], []
    for own, colour in zip(parts, cycle(COLOURS)):
        if outcome := own["outcome"].iloc[0]:
            headings.append(len(labels))
            ax.axhspan(len(labels) - 0.45, len(labels) + 0.45, color="0.94", lw=0, zorder=0)
            labels.append(literal(outcome, 30))
        y = len(labels) + np.arange(len(own))
        ax.hlines(y, own["low"], own["high"], color=colour, gid="interval")
        ax.plot(own["middle"].to_numpy(), y, "o", color=colour, gid="estimate")
        labels += [literal(name, 30) for name in own.index]
        places += y.tolist()
        texts += [canvas.interval_text(*row) for row in own[_NUMBERS].to_numpy()]
    ax.set_yticks(range(len(labels)), labels)
    for place in headings:
        ax.get_yticklabels()[place].set_fontweight("bold")
    ax.set_ylim(len(labels) - 0.4, -0.6)
    numbers = ax.secondary_yaxis("right")
    numbers.set_yticks(places, texts, fontsize="small")
    for side, spine in ((ax, "left"), (numbers, "right")):
        side.tick_params(axis="y", length=0)
        side.spines[spine].set_visible(False)


def _draw_count(ax: Axes, view: View) -> str:
    table, names = view.alone().change_point_counts(), view.facts.design.strata
    likely = table["count"][table[["prior", "probability"]].max(axis=1) > _VISIBLE]
    table = table[table["count"].between(likely.min(), likely.max())]
    (strata, note), entries = largest_strata(view.facts), []
    width = 0.8 / len(strata)
    for place, (stratum, colour) in enumerate(zip(strata, COLOURS, strict=False)):
        own = of_stratum(table, view.facts, stratum)
        x = own["count"] + width * (place + 0.5) - 0.4
        bars = ax.bar(x, own["probability"], width, color=colour, gid="posterior")
        name = "Posterior" if names is None else f"Stratum {literal(names[stratum])}"
        entries.append((bars, name))
    (prior,) = ax.plot(own["count"], own["prior"], "o:", color=INK, markersize=4, gid="prior")
    canvas.legend(ax, [*entries, (prior, "Prior")])
    canvas.whole_ticks(ax.xaxis)
    return note


def _ratio_scale(ax: Axes) -> None:
    """A log scale whose ticks are plain numbers."""
    from matplotlib import ticker

    ax.set_xscale("log")
    low, high = ax.get_xlim()
    if high / low < 4:
        ax.xaxis.set_major_locator(ticker.MaxNLocator(5))
    elif high / low < 300:
        ax.xaxis.set_major_locator(ticker.LogLocator(subs=(1, 2, 5)))
    ax.xaxis.set_major_formatter("{x:.10g}" if high / low < 4 else "{x:g}")
    ax.xaxis.set_minor_locator(ticker.NullLocator())
