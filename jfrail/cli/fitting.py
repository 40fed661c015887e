"""`jfrail fit`."""

from argparse import Namespace
from typing import Any

from jfrail.cli import options
from jfrail.cli.output import checked_out, emit
from jfrail.cli.sources import read_model
from jfrail.cli.values import given, refuse

_RUN = (*options.SAMPLING, "checkpoint")


def _print(result: Any, as_csv: bool | None) -> None:
    if as_csv:
        emit(result.summary().rename_axis("parameter"), None, True)
    else:
        print(result)


def fit(arguments: Namespace) -> None:
    for method, other in (("mle", "map"), ("map", "mle")):
        if getattr(arguments, method):
            refuse(arguments, (*_RUN, "out", other), f"with --{method}")
            _print(getattr(read_model(arguments.data, arguments), method)(), arguments.csv)
            return
    path = checked_out(arguments)
    result = read_model(arguments.data, arguments).sample(**given(arguments, _RUN))
    # A closed pipe must not cost the file, nor a full disk the summary.
    try:
        if path is not None:
            result.save(path, overwrite=bool(arguments.overwrite))
    finally:
        _print(result, arguments.csv)
