"""HTML from plain text, tables and figures. Everything that enters the page is escaped here."""

from __future__ import annotations

import base64
from collections.abc import Iterable
from html import escape
from typing import TYPE_CHECKING, NewType

import pandas as pd

if TYPE_CHECKING:
    from matplotlib.figure import Figure

Html = NewType("Html", str)

_DPI = 150
_MOST_ROWS = 200
_POLICY = "default-src 'none'; img-src data:; style-src 'unsafe-inline'"
_STYLE = """
body { font: 16px/1.55 system-ui, sans-serif; color: #1b1b1b; background: #fff;
       max-width: 50rem; margin: 2rem auto; padding: 0 1rem; overflow-wrap: break-word; }
h1 { font-size: 1.8rem; margin-bottom: .3rem; }
h2 { font-size: 1.3rem; margin-top: 2.4rem; border-bottom: 1px solid #ccc; break-after: avoid; }
code { white-space: pre-line; }
figure { margin: 1.6rem 0; break-inside: avoid; }
img { width: 100%; height: auto; }
figcaption, footer { font-size: .88rem; color: #4a4a4a; }
footer { margin-top: 3rem; }
.scroll { overflow-x: auto; margin: .4rem 0; }
table { border-collapse: collapse; width: 100%; font-size: .9rem;
        font-variant-numeric: tabular-nums; }
th, td { text-align: left; vertical-align: top; padding: .3rem .6rem;
         border-bottom: 1px solid #e2e2e2; }
thead th { border-bottom: 2px solid #999; }
tbody th { font-weight: 500; }
.alert { background: #fff5e0; border-left: 4px solid #c77700; padding: .6rem 1rem; }
ul.alert { padding-left: 2rem; }
li + li { margin-top: .4rem; }
"""


def paragraph(text: str) -> Html:
    return Html(f"<p>{escape(text)}</p>")


def alert(text: str) -> Html:
    return Html(f'<p class="alert">{escape(text)}</p>')


def alerts(texts: Iterable[str]) -> Html:
    items = "".join(f"<li>{escape(text)}</li>" for text in texts)
    return Html(f'<ul class="alert">{items}</ul>')


def table(cells: pd.DataFrame, caption: str) -> Html:
    """The first column heads the rows."""
    if len(cells) > _MOST_ROWS:
        caption += f" These are the first {_MOST_ROWS} of {len(cells):,} rows."
    head = "".join(f'<th scope="col">{escape(str(name))}</th>' for name in cells.columns)
    rows = (
        f'<tr><th scope="row">{escape(str(first))}</th>'
        + "".join(f"<td>{escape(str(cell))}</td>" for cell in rest)
        + "</tr>\n"
        for first, *rest in cells.head(_MOST_ROWS).itertuples(index=False)
    )
    return Html(
        f"<figure><figcaption>{escape(caption)}</figcaption>\n"
        f'<div class="scroll"><table><thead><tr>{head}</tr></thead>\n'
        f"<tbody>{''.join(rows)}</tbody></table></div></figure>"
    )


def picture(figure: Figure, alt: str, caption: str) -> Html:
    from jfrail.plots.figure import png_of

    data = base64.b64encode(png_of(figure, _DPI)).decode("ascii")
    return Html(
        f'<figure><img alt="{escape(alt)}" src="data:image/png;base64,{data}">\n'
        f"<figcaption>{escape(caption)}</figcaption></figure>"
    )


def section(title: str, blocks: Iterable[Html]) -> Html:
    return Html("\n".join([f"<section><h2>{escape(title)}</h2>", *blocks, "</section>"]))


def document(title: str, topic: str, formula: str, sections: Iterable[Html], footer: str) -> str:
    lines = [
        '<!DOCTYPE html>\n<html lang="en">\n<head>\n<meta charset="utf-8">',
        '<meta name="viewport" content="width=device-width, initial-scale=1">',
        f'<meta http-equiv="Content-Security-Policy" content="{_POLICY}">',
        f"<title>{escape(title)}: {escape(topic)}</title>",
        f"<style>{_STYLE}</style>\n</head>\n<body>\n<main>",
        f"<h1>{escape(title)}</h1>\n<p><code>{escape(formula)}</code></p>",
        *sections,
        f"</main>\n<footer>{escape(footer)}</footer>\n</body>\n</html>\n",
    ]
    return "\n".join(lines)
