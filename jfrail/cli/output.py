"""Where results go. A path is checked before the work, and written whole or not at all."""

import sys
from argparse import Namespace
from collections.abc import Callable, Mapping
from pathlib import Path
from typing import Any
from urllib.parse import quote

import pandas as pd

from jfrail.cli.process import say
from jfrail.core.errors import JfrailError, require
from jfrail.core.files import check_output, replacing
from jfrail.data.tables import write_csv

_PICTURES = (".png", ".svg", ".pdf")


def checked_out(arguments: Namespace) -> Path | None:
    return None if arguments.out is None else check_output(arguments.out, bool(arguments.overwrite))


def emit(table: pd.DataFrame, path: Path | None, as_csv: bool | None) -> None:
    if path is not None:
        with replacing(path) as draft:
            write_csv(table, draft)
    elif as_csv:
        write_csv(table, sys.stdout)
    else:
        is_labelled = any(table.index.names) or table.index.dtype.kind not in "iu"
        print(table.to_string(index=is_labelled, float_format="{:.6g}".format))


def emit_each(tables: Mapping[str, pd.DataFrame], path: Path | None, overwrite: bool) -> None:
    """A file for each outcome: for new.csv, new-death.csv and so on."""
    if path is None:
        raise JfrailError("Each outcome has a table of its own, so give --out FILE.csv.")
    stems = {name: f"{path.stem}-{quote(name, safe=' ')}" for name in tables}
    paths = {name: check_output(path.with_stem(stem), overwrite) for name, stem in stems.items()}
    for name, table in tables.items():
        emit(table, paths[name], True)
        say(f"Wrote {paths[name]}")


def picture_writer(path: str, overwrite: bool | None) -> Callable[[Any], None]:
    """A function that saves a Matplotlib figure, once it is known that it can."""
    target = check_output(path, bool(overwrite))
    if (ending := target.suffix.lower()) not in _PICTURES:
        raise JfrailError(f"The name of a picture must end in {', '.join(_PICTURES)}, not {path}.")
    require("matplotlib", "plots")

    def write(figure: Any) -> None:
        with replacing(target) as draft:
            figure.savefig(draft, format=ending[1:], dpi=150)

    return write
