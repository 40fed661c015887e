"""`jfrail summary`, `report` and `plot`: what a stored fit can tell."""

import inspect
import numbers
from argparse import Namespace
from collections.abc import Callable, Mapping
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

import jfrail as jf
from jfrail.cli import options
from jfrail.cli.output import checked_out, emit, picture_writer
from jfrail.cli.process import say
from jfrail.cli.sources import read_fit, read_groups, read_history, read_rows
from jfrail.cli.values import flag, given, refuse
from jfrail.core.errors import JfrailError, choices
from jfrail.core.files import check_output
from jfrail.model.fit import Fit
from jfrail.model.view import FitView

_OPTIONS = options.TABLE_QUESTION | options.PICTURE_QUESTION


def _call(method: Callable[..., Any], name: str, arguments: Namespace) -> Any:
    """Each option goes to the method's argument of that name."""
    parameters = inspect.signature(method).parameters
    option_of = {key: "newdata" if key == "pair" else key for key in parameters}
    unwanted = [key for key in _OPTIONS if key not in option_of.values()]
    refuse(arguments, unwanted, f"to {name}")
    values = given(arguments, _OPTIONS)
    if "newdata" in values:
        values["newdata"] = read_rows(values["newdata"], arguments)
    elif "history" in values:
        values["history"] = read_history(arguments)
    else:
        refuse(arguments, options.FILE, "without --newdata")
    for key, parameter in parameters.items():
        if parameter.default is parameter.empty and option_of[key] not in values:
            raise JfrailError(f"{name} needs {flag(option_of[key])}.")
    return method(**{key: values[option] for key, option in option_of.items() if option in values})


def _figures(values: Mapping[str, Any]) -> pd.DataFrame:
    """The single numbers and words among these values."""
    kept = {key: value for key, value in values.items() if isinstance(value, numbers.Real | str)}
    return pd.Series(kept, dtype=object, name="value").rename_axis("name").to_frame()


def _draws(fit: Fit) -> pd.DataFrame:
    view = FitView(fit)
    columns, shape = view.chains(), view.divergent().shape
    index = pd.MultiIndex.from_product(map(np.arange, shape), names=["chain", "draw"])
    return pd.DataFrame({label: values.ravel() for label, values in columns.items()}, index)


def _diagnostics(fit: Fit) -> pd.DataFrame:
    rates = {f"acceptance[{move}]": rate for move, rate in fit.diagnostics.acceptance.items()}
    return _figures({**fit.diagnostics, **rates})


def _table(fit: Fit, name: str, arguments: Namespace) -> pd.DataFrame:
    attributes = {
        "draws": lambda: _draws(fit),
        "diagnostics": lambda: _diagnostics(fit),
        "geweke": lambda: fit.diagnostics.geweke.add_prefix("chain "),
    }
    result = _call(attributes.get(name) or getattr(fit, options.TABLES[name]), name, arguments)
    if isinstance(result, pd.Series):
        return _figures({**result.to_dict(), **result.attrs})
    if not isinstance(result, pd.DataFrame):
        return _figures(vars(result))
    # Whole numbers are printed as labels only if they have a name.
    if name == "loo" and not any(result.index.names):
        return result.rename_axis(result.attrs["unit"])
    by_parameter = name in ("parameters", "geweke", "sensitivity")
    return result.rename_axis("parameter") if by_parameter else result


def summary(arguments: Namespace) -> None:
    path = checked_out(arguments)
    fit = jf.load(arguments.fit)
    read_groups(arguments, fit)
    if arguments.show or path or arguments.csv:
        emit(_table(fit, arguments.show or "parameters", arguments), path, arguments.csv)
    else:
        refuse(arguments, (*options.TABLE_QUESTION, *options.FILE), "without --show")
        print(fit)


def report(arguments: Namespace) -> None:
    fit, overwrite = jf.load(arguments.fit), bool(arguments.overwrite)
    path = check_output(arguments.out or Path(arguments.fit).with_suffix(".html"), overwrite)
    fit.report(path, overwrite=overwrite, **given(arguments, options.REFIT))
    say(f"Wrote {path}")


def plot(arguments: Namespace) -> None:
    write = picture_writer(arguments.out, arguments.overwrite)
    fit, name = jf.load(arguments.fit), arguments.name.replace("-", "_")
    if name not in fit.plot.names:
        known = [picture.replace("_", "-") for picture in fit.plot.names]
        raise JfrailError(
            f"This fit has no picture {arguments.name!r}. {choices(arguments.name, known)}"
        )
    read_groups(arguments, fit)
    if arguments.clusters:
        views = FitView(fit).outcomes()
        labels = {str(label): label for own in views for label in own.facts.followed.clusters}
        arguments.clusters = [labels.get(text, text) for text in arguments.clusters]
    if arguments.other:
        arguments.other = read_fit(arguments.other)
    if arguments.others:
        arguments.others = {source: read_fit(source) for source in arguments.others}
    write(_call(getattr(fit.plot, name), arguments.name, arguments))
