"""The covariates' effects, and the number of change points."""

from __future__ import annotations

from collections.abc import Sequence
from typing import TYPE_CHECKING

import numpy as np
import pandas as pd

from jfrail.plots import canvas
from jfrail.plots.base import Facts, HoldsView, View, check_applies, places_of
from jfrail.plots.canvas import COLOURS, FAINT, INK, MAIN, literal

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure

_MOST_COEFFICIENTS = 80
_LARGEST_RATIO = 1e30
_VISIBLE = 0.002


def effects(view: View) -> tuple[pd.DataFrame, bool]:
    """Each effect's `middle`, `low` and `high`, and whether they are hazard ratios."""
    table, names = view.coefficients(), ["middle", "low", "high"]
    logs = table[["median", "low", "high"]].set_axis(names, axis=1)
    if view.facts.is_proportional and (logs.abs() < np.log(_LARGEST_RATIO)).all(axis=None):
        return logs.apply(np.exp), True
    return table[["mean", "low", "high"]].set_axis(names, axis=1), False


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
        self, coefficients: str | Sequence[str] | None = None, *, ax: Axes | None = None
    ) -> Figure:
        """Hazard ratios with 95% intervals; under a Box-Cox link, the coefficients themselves."""
        check_applies("forest", self._facts)
        (table, are_ratios), note = effects(self._view), ""
        if coefficients is not None:
            table = table.iloc[places_of(coefficients, table.index, "coefficient")]
        elif len(table) > _MOST_COEFFICIENTS:
            note = f"The first {_MOST_COEFFICIENTS} of {len(table):,} coefficients."
            table = table.head(_MOST_COEFFICIENTS)
        ax, y = canvas.panel(ax, 1.1 + 0.26 * len(table)), np.arange(len(table))
        ax.axvline(float(are_ratios), color=FAINT, linewidth=1)
        ax.hlines(y, table["low"], table["high"], color=MAIN, gid="interval")
        ax.plot(table["middle"].to_numpy(), y, "o", color=MAIN, gid="estimate")
        ax.set_yticks(y, [literal(name, 30) for name in table.index])
        ax.set_ylim(len(table) - 0.4, -0.6)
        numbers = ax.secondary_yaxis("right")
        texts = [canvas.interval_text(*row) for row in table.to_numpy()]
        numbers.set_yticks(y, texts, fontsize="small")
        for side, spine in ((ax, "left"), (numbers, "right")):
            side.tick_params(axis="y", length=0)
            side.spines[spine].set_visible(False)
        if are_ratios:
            _ratio_scale(ax)
        name = effect_name(self._facts, are_ratios)
        return canvas.label_axes([ax], f"{name}, with 95% interval", "", note)

    def count(self, *, ax: Axes | None = None) -> Figure:
        """The posterior probability of each number of change points, beside its prior."""
        check_applies("count", self._facts)
        table, names = self._fit.change_point_counts(), self._facts.design.strata
        likely = table["count"][table[["prior", "probability"]].max(axis=1) > _VISIBLE]
        table = table[table["count"].between(likely.min(), likely.max())]
        (strata, note), ax, entries = largest_strata(self._facts), canvas.panel(ax, 3.4), []
        width = 0.8 / len(strata)
        for place, (stratum, colour) in enumerate(zip(strata, COLOURS, strict=False)):
            own = of_stratum(table, self._facts, stratum)
            x = own["count"] + width * (place + 0.5) - 0.4
            bars = ax.bar(x, own["probability"], width, color=colour, gid="posterior")
            name = "Posterior" if names is None else f"Stratum {literal(names[stratum])}"
            entries.append((bars, name))
        (prior,) = ax.plot(own["count"], own["prior"], "o:", color=INK, markersize=4, gid="prior")
        canvas.legend(ax, [*entries, (prior, "Prior")])
        canvas.whole_ticks(ax.xaxis)
        return canvas.label_axes([ax], "Number of change points", "Probability", note)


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
