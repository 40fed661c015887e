"""One self-contained HTML page about a fit."""

import warnings
from pathlib import Path

from jfrail import __version__
from jfrail.core.errors import JfrailError, require, warn
from jfrail.core.files import replacing
from jfrail.plots import Plots
from jfrail.plots.base import View
from jfrail.plots.report import page
from jfrail.plots.report.blocks import Block
from jfrail.plots.report.sections import sections

_FOR_PROGRAMMERS = (DeprecationWarning, PendingDeprecationWarning, FutureWarning, ResourceWarning)
_NO_GLYPH = (
    "Some labels have characters that the plots' font lacks, which show there as boxes. The "
    "tables are unaffected. Set font.family to a font that has them, in matplotlib.rcParams or in "
    "a file named matplotlibrc in the working folder."
)
_SETTINGS = (
    "To change the model or its sampling as a warning advises, fit again and make a new report. "
    "An argument of jf.fit, such as draws=4000, is an option of jfrail fit, as --draws 4000."
)
_NO_WARNINGS = (
    "None: the computation passed its checks. Whether the model suits the data is another "
    "matter, which the plots below help to judge."
)


def write_report(view: View, path: Path, refit: bool | None) -> None:
    require("matplotlib", "plots")
    body = []
    with warnings.catch_warnings(record=True, action="always") as caught:
        for title, planned in sections(view, Plots(view), refit).items():
            if blocks := [_made(block) for block in planned]:
                body.append(page.section(title, blocks))
    raised = {
        _worded(str(each.message)): each.category
        for each in caught
        if not issubclass(each.category, _FOR_PROGRAMMERS)
    }
    texts = list(dict.fromkeys([*view.warnings(), *raised]))
    notes = [page.alerts(texts)] if texts else [page.paragraph(_NO_WARNINGS)]
    if any("=" in text.replace("refit=", "") for text in texts):
        notes.append(page.paragraph(_SETTINGS))
    first = page.section("Warnings", notes)
    designs, footer = view.facts.whole.outcomes, f"Made by jfrail {__version__}."
    formula = "\n".join(f"{name}: " * bool(name) + own.formula for name, own in designs.items())
    topic = ", ".join(designs) or formula
    document = page.document("Survival analysis", topic, formula, [first, *body], footer)
    with replacing(path) as draft:
        draft.write_text(document, encoding="utf-8", errors="replace")
    for text, category in raised.items():
        warn(text, category)


def _made(block: Block) -> page.Html:
    try:
        return block.make()
    except Exception as error:
        # Whatever went wrong, the rest of the page is still of use, and the gap is declared.
        reason = error if isinstance(error, JfrailError) else f"{type(error).__name__}: {error}"
        message = f"The report could not include {block.name}. {reason}"
        warn(message)
        return page.alert(message)


def _worded(message: str) -> str:
    """Matplotlib warns once for every missing character."""
    return _NO_GLYPH if message.startswith("Glyph ") else message
