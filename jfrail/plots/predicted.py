"""What the plots of predictions share: the names of new rows, and their curves."""

from __future__ import annotations

from collections.abc import Sequence
from typing import TYPE_CHECKING, Any

import pandas as pd

from jfrail.core.errors import ModelError
from jfrail.data.tables import as_table
from jfrail.plots import canvas
from jfrail.plots.base import (
    Facts,
)
from jfrail.plots.canvas import COLOURS, INK, literal

if TYPE_CHECKING:
    from matplotlib.axes import Axes

TIMES = 160
MOST_BANDS = 3
Conditions = str | float | list[str]


def check_unused(frailty: Conditions) -> None:
    if frailty != "marginal":
        raise ModelError(f"frailty={frailty!r} describes a prediction, so it needs newdata.")


def check_few(count: int, what: str) -> None:
    if count > len(COLOURS):
        raise ModelError(
            f"One plot can tell {len(COLOURS)} curves apart and there are {count:,} {what}, so "
            "give fewer."
        )


def wants_data(newdata: Any, by: str | None, frailty: Conditions) -> bool:
    """Whether a plot is a check against the data, and not a prediction."""
    if newdata is None:
        check_unused(frailty)
    elif by is not None:
        raise ModelError("by groups the fitted rows, so give either it or newdata.")
    return newdata is None


def new_rows(facts: Facts, newdata: Any) -> tuple[pd.DataFrame, list[str]]:
    """The rows, named by their index if that says anything, and else by what sets them apart."""
    rows = as_table(newdata)
    check_few(len(rows), "rows of new data")
    designs = facts.whole.outcomes.values()
    used = dict.fromkeys(name for own in designs for name in own.parsed.right_columns)
    varying = [name for name in used if name in rows and rows[name].nunique() > 1]
    names = [str(label) for label in rows.index.to_flat_index()]
    if pd.api.types.is_integer_dtype(rows.index):
        names = [f"row {name}" for name in names]
        if 0 < len(varying) <= 3:
            settings = rows[varying].astype(object).to_dict("records")
            names = [", ".join(f"{k} = {v}" for k, v in row.items()) for row in settings]
    return rows, [literal(name, 60) for name in names]


def frailty_words(facts: Facts, table: pd.DataFrame) -> str:
    if facts.whole.groupings:
        return ",\n" + " or ".join(_level_words(facts, name) for name in table["frailty"].unique())
    words = {"marginal": "averaged over frailty", "cluster": "in the row's own cluster"}
    used = [words.get(name, f"at frailty {name}") for name in table["frailty"].unique()]
    is_moot = not facts.has_frailty and set(table["frailty"]) <= {*words, "1"}
    return "" if is_moot else f",\n{' or '.join(used)}"


def _level_words(facts: Facts, name: str) -> str:
    """For an entry of a prediction's column `frailty`, in a model with normal effects."""
    value = name.removesuffix(", effects 0")
    if value != name:
        is_moot = value == "1" and not facts.has_frailty
        return "at normal effects 0" if is_moot else f"at frailty {value} and normal effects 0"
    frailty = " and frailty" * facts.has_frailty
    words = {"marginal": f"averaged over levels{frailty}", "cluster": "in the row's own levels"}
    return words.get(name, f"in the row's own {literal(name)}")


def draw_predictions(ax: Axes, table: pd.DataFrame, names: Sequence[str]) -> canvas.Entries:
    entries, length = [], len(table) // len(names)
    for place, name in enumerate(names):
        own, colour = table.iloc[place * length : (place + 1) * length], COLOURS[place]
        if len(names) <= MOST_BANDS:
            canvas.band(ax, own, colour)
        seen, beyond = own[~own["extrapolated"]], own[own["extrapolated"]]
        (line,) = ax.plot(seen["time"], seen["mean"], color=colour, gid="estimate")
        entries.append((line, name))
        if len(beyond):
            ax.plot(beyond["time"], beyond["mean"], ":", color=colour, gid="extrapolated")
    entries = entries if len(names) > 1 else []
    if table["extrapolated"].any():
        entries.append((ax.plot([], [], ":", color=INK)[0], "Beyond follow-up"))
    return entries
