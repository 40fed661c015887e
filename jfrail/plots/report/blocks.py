"""The pieces of a report. Each is computed apart, and may fail alone."""

from __future__ import annotations

from collections.abc import Callable
from typing import TYPE_CHECKING, NamedTuple

import pandas as pd

from jfrail.plots.report import page
from jfrail.plots.report.page import Html

if TYPE_CHECKING:
    from matplotlib.figure import Figure


class Block(NamedTuple):
    name: str
    """What to call it if it fails."""
    make: Callable[[], Html]


def text(sentences: str) -> Block:
    return Block("a paragraph", lambda: page.paragraph(sentences))


def table(name: str, cells: Callable[[], pd.DataFrame], caption: str) -> Block:
    return Block(f"the table of {name}", lambda: page.table(cells(), caption))


def picture(subject: str, draw: Callable[[], Figure], caption: str) -> Block:
    alt = f"Plot of {subject}."
    return Block(f"the plot of {subject}", lambda: page.picture(draw(), alt, caption))
