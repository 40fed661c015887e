"""Figures, axes, legends and labels, made alike for every plot."""

from __future__ import annotations

import math
from collections.abc import Iterable, Sequence
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from jfrail.core.errors import ModelError, require
from jfrail.data.design import Design, Outcome
from jfrail.data.design.joint import JointDesign

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure

# Okabe and Ito's colours, which the colour-blind can tell apart, with grey for their yellow.
COLOURS = ("#0072B2", "#D55E00", "#009E73", "#CC79A7", "#E69F00", "#56B4E9", "#000000", "#888888")
MAIN, ACCENT, INK, FAINT = COLOURS[0], COLOURS[1], "#222222", "#999999"
PALE = "#8FC1E0"
WIDTH = 7.5
MOST_TICKS = 50
# Beyond this many marks, a vector file is slow to open.
MOST_VECTORS = 2000
_SPELLINGS = {w.lower(): w for w in ("Gaussian", "Gompertz", "IDB", "Poisson", "PVF", "Weibull")}
Entries = Sequence[tuple[Any, str]]
"""Of a legend: artists and their labels."""


def literal(label: object, most: int = 40) -> str:
    """A user's label on one line, cut in the middle if long, and never read as mathematics."""
    text = "".join(letter if letter.isprintable() else " " for letter in str(label))
    if len(text) > most:
        text = f"{text[: most // 2]}…{text[len(text) - (most - 1) // 2 :]}"
    return text.replace("$", r"\$")


def interval_text(middle: float, low: float, high: float) -> str:
    """With enough digits to tell the ends of the interval apart."""
    width, digits = high - low, 3
    if 0 < width < math.inf:
        digits = int(np.clip(math.log10(max(abs(low), abs(high)) / width) + 2.5, 3, 10))
    texts = (f"{value:#.{digits}g}".rstrip(".") if value else "0" for value in (middle, low, high))
    return "{} ({} to {})".format(*texts)


def family_label(name: str) -> str:
    return " ".join(_SPELLINGS.get(word, word) for word in name.split("_"))


def cluster_label(design: Design | JointDesign) -> str:
    return f"Cluster ({literal(design.cluster_name)})" if design.cluster_name else "Row"


def new_figure(height: float) -> Figure:
    require("matplotlib", "plots")
    from jfrail.plots.figure import Figure

    return Figure(figsize=(WIDTH, height), layout="constrained")


def tidy(ax: Axes) -> Axes:
    ax.spines[["top", "right"]].set_visible(False)
    return ax


def panel(ax: Axes | None, height: float = 4.2) -> Axes:
    """The user's axes as they are, or those of a new figure."""
    if ax is None:
        return tidy(new_figure(height).subplots())
    if not isinstance(ax, require("matplotlib.axes", "plots").Axes):
        raise ModelError(f"ax must be one Matplotlib Axes, not a {type(ax).__name__}.")
    return ax


def panels(count: int, columns: int, row_height: float, ax: Axes | None) -> list[Axes]:
    if count == 1:
        return [panel(ax, 3.4)]
    if ax is not None:
        raise ModelError(f"This plot has {count} panels, so choose one of them or leave out ax.")
    columns = min(columns, count)
    rows = math.ceil(count / columns)
    figure = new_figure(0.8 + row_height * rows)
    axes = [tidy(figure.add_subplot(rows, columns, place + 1)) for place in range(count)]
    for each in axes:
        each.tick_params(labelsize="small")
    return axes


def titled_panels(titles: Sequence[str | None], ax: Axes | None, height: float = 4.2) -> list[Axes]:
    """For outcomes, groups or rows. The titles are `literal` already."""
    axes = [panel(ax, height)] if len(titles) == 1 else panels(len(titles), 2, 3.0, ax)
    for each, title in zip(axes, titles, strict=True):
        if title:
            each.set_title(title, fontsize="medium", fontweight="bold", loc="left")
    return axes


def outcome_panels(names: Sequence[str | None], ax: Axes | None, height: float = 4.2) -> list[Axes]:
    return titled_panels([name and literal(name, 32) for name in names], ax, height)


def figure_of(ax: Axes) -> Figure:
    figure: Any = ax.figure
    # Axes may sit in a subfigure, whose `figure` is the whole.
    return figure.figure


def label_axes(axes: Sequence[Axes], x: str, y: str, *notes: str) -> Figure:
    """Names the axes of one panel or of a grid. Notes say what was left out."""
    figure = figure_of(axes[0])
    x = "\n".join(filter(None, [x, *notes]))
    if len(axes) == 1:
        axes[0].set(xlabel=x, ylabel=y)
    else:
        figure.supxlabel(x, fontsize="medium")
        figure.supylabel(y, fontsize="medium")
    return figure


def label_each(axes: Sequence[Axes], labels: Sequence[tuple[str, str]], *notes: str) -> Figure:
    """The same for panels whose axes differ."""
    notes = tuple(dict.fromkeys(filter(None, notes)))
    if len(axes) == 1:
        return label_axes(axes, *labels[0], *notes)
    for each, (x, y) in zip(axes, labels, strict=True):
        each.set_xlabel(x, fontsize="small")
        each.set_ylabel(y, fontsize="small")
    if notes:
        figure_of(axes[0]).supxlabel("\n".join(notes), fontsize="small")
    return figure_of(axes[0])


def legend(ax: Axes, entries: Entries, above: bool = False) -> None:
    """`above` spares the search for an empty corner, which is slow among many marks."""
    place: dict[str, Any] = {"loc": "lower left", "bbox_to_anchor": (0, 1), "ncols": 4}
    if above and ax.get_title("left"):
        place |= {"loc": "lower right", "bbox_to_anchor": (1, 1)}
    _add_legend(ax, entries, place if above else {})


def shared_legend(axes: Sequence[Axes], entries: Entries, above: bool = False) -> None:
    """One for all the panels."""
    if len(axes) == 1:
        legend(axes[0], entries, above)
    else:
        columns = 4 if max(len(label) for _, label in entries) < 25 else 2
        _add_legend(figure_of(axes[0]), entries, {"loc": "outside upper center", "ncols": columns})


def _add_legend(holder: Axes | Figure, entries: Entries, place: dict[str, Any]) -> None:
    handles, blanks = [handle for handle, _ in entries], [""] * len(entries)
    box = holder.legend(handles, blanks, frameon=False, fontsize="small", **place)
    # Given to `legend` itself, a label that starts with an underscore may be dropped.
    for text, (_, label) in zip(box.get_texts(), entries, strict=True):
        text.set_text(label)


def name_clusters(ax: Axes, labels: Iterable[object], room: int = 90) -> None:
    """Labels for the positions 1, 2, ... along the x axis, if they are few enough to read."""
    labels = list(labels)
    if len(labels) <= MOST_TICKS:
        texts = [literal(label, 16) for label in labels]
        upright = sum(map(len, texts)) + len(texts) < room
        ax.set_xticks(range(1, len(texts) + 1), texts, fontsize=8, rotation=0 if upright else 90)


def band(ax: Axes, table: pd.DataFrame, colour: str) -> Any:
    return ax.fill_between(
        table["time"], table["low"], table["high"], color=colour, alpha=0.18, linewidth=0
    )


def limits(ax: Axes, table: pd.DataFrame, colour: str, style: str = "default") -> None:
    """Dotted lines that the data's own curve should keep between."""
    ends = table[["observed_low", "observed_high"]]
    lines = ax.plot(table["time"], ends, ":", color=colour, lw=1, drawstyle=style)
    for line in lines:
        line.set_gid("limit")


def limits_entry(ax: Axes) -> tuple[Any, str]:
    return ax.plot([], [], ":", color=INK, linewidth=1)[0], "95% limits for the data"


def observed_style(outcome: Outcome, times: pd.Series) -> str:
    """A staircase, unless events fall between the times, where it would lag behind them."""
    events = outcome.last_time[outcome.total_events > 0]
    return "steps-post" if outcome.kind != "counts" and np.isin(events, times).all() else "default"


def whole_ticks(axis: Any) -> None:
    axis.get_major_locator().set_params(integer=True)
