"""Each level's normal effects, in order."""

from __future__ import annotations

from collections.abc import Sequence
from typing import TYPE_CHECKING

import numpy as np
import pandas as pd

from jfrail.data.design import Design
from jfrail.data.design.groupings import INTERCEPT
from jfrail.data.design.joint import JointDesign
from jfrail.plots import canvas
from jfrail.plots.base import HoldsView, places_of, spread, suited
from jfrail.plots.canvas import FAINT, MAIN, PALE, literal

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure

_MOST_PANELS = 12
# More bars than this would hide one another, and show only the widest.
_MOST_BARS = 150
_FEWEST_DRAWS = 1000
_Names = str | Sequence[str] | None


class LevelPlots(HoldsView):
    def effects(
        self, groups: _Names = None, terms: _Names = None, *, ax: Axes | None = None
    ) -> Figure:
        """Each level's mean effect and 95% interval, in order: a panel for each group and term.

        `groups` and `terms` pick some of the panels by name.
        """
        suited("effects", self._view)
        design = self._facts.whole
        every = _panels(design, groups, terms)
        shown, cells = (
            every[:_MOST_PANELS],
            sum(len(x.levels) * len(x.terms) for x in design.groupings),
        )
        axes = canvas.panels(len(shown), 1 if len(shown) <= 4 else 2, 2.3, ax)
        fit, thinning = self._view.affordable(cells, _FEWEST_DRAWS)
        tables = dict(iter(fit.effects().groupby(["group", "term"], sort=False)))
        for each, (group, term) in zip(axes, shown, strict=True):
            _draw(each, tables[group, term], named=canvas.MOST_TICKS // (1 + (len(shown) > 4)))
            what = "Intercept" if term == INTERCEPT else f"Slope of {literal(term, 24)}"
            each.set_title(f"{what}, by {literal(group, 24)}", fontsize="medium", loc="left")
        most = max(len(tables[panel]) for panel in shown)
        notes = (
            f"Where there are more than {_MOST_BARS} levels, that many have a bar, evenly through "
            "the order." * (most > _MOST_BARS),
            f"The first {len(shown)} of {len(every)} panels." * (len(shown) < len(every)),
        )
        y = "Effect on the log hazard,\nwith 95% interval"
        return canvas.label_axes(axes, "Level, in order of its mean effect", y, *notes, thinning)


def _panels(design: Design | JointDesign, groups: _Names, terms: _Names) -> list[tuple[str, str]]:
    chosen = list(design.groupings)
    if groups is not None:
        names = pd.Index([grouping.name for grouping in chosen])
        chosen = [chosen[place] for place in places_of(groups, names, "group")]
    panels = [(grouping.name, term) for grouping in chosen for term in grouping.terms]
    if terms is None:
        return panels
    known = pd.Index([term for _, term in panels]).unique()
    wanted = known[places_of(terms, known, "term")]
    return [panel for panel in panels if panel[1] in wanted]


def _draw(ax: Axes, table: pd.DataFrame, named: int) -> None:
    table, rank = table.sort_values("mean", kind="stable"), np.arange(1, len(table) + 1)
    bars, few = spread(rank - 1, _MOST_BARS), len(table) <= canvas.MOST_TICKS
    ax.axhline(0, color=FAINT, linewidth=1)
    ends = table["low"].iloc[bars], table["high"].iloc[bars]
    ax.vlines(rank[bars], *ends, color=PALE, lw=2 if few else 1, gid="interval")
    (dots,) = ax.plot(rank, table["mean"], "o", color=MAIN, ms=4 if few else 1.5, gid="estimate")
    dots.set_rasterized(len(table) > canvas.MOST_VECTORS)
    if len(table) <= named:
        canvas.name_clusters(ax, table["level"], room=90 * named // canvas.MOST_TICKS)
