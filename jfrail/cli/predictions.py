"""`jfrail predict`."""

from argparse import Namespace
from typing import Any

import pandas as pd

import jfrail as jf
from jfrail.cli import options
from jfrail.cli.output import checked_out, emit
from jfrail.cli.sources import read_groups, read_history, read_rows
from jfrail.cli.values import assigned, given, refuse
from jfrail.core.errors import DataError, JfrailError, choices
from jfrail.data.design import Design
from jfrail.data.design.columns import as_dates, as_numbers, as_truths
from jfrail.data.design.joint import JointDesign
from jfrail.model.fit import posterior_of

_SHARED = ("times", "kind", "frailty", "given", "average", "level", "outcome", "state")


def _typed(text: str, column: pd.Series) -> Any:
    """The text as a value of the fitted column's kind: the id 007 stays text."""
    dtype = column.cat.categories.dtype if column.dtype == "category" else column.dtype
    values = pd.Series([text], name=column.name)
    if dtype.kind == "M":
        return as_dates(values)[0]
    if dtype.kind == "m":
        # pandas would take a bare number for nanoseconds.
        if not text[-1:].isalpha() or pd.isna(duration := pd.to_timedelta(text, errors="coerce")):
            raise DataError(f"{column.name!r} holds durations. Write one such as '30 days'.")
        return duration
    if dtype.kind == "b":
        return as_truths(values)[0]
    if dtype.kind in "iu" and text.isdecimal():
        return int(text)
    return as_numbers(values)[0] if dtype.kind in "iuf" else text


def _changed(rows: pd.DataFrame, pairs: Any, design: Design | JointDesign) -> pd.DataFrame:
    rows, designs = rows.copy(), design.outcomes.values()
    used = {str(name): own.table[name] for own in designs for name in own.columns}
    for name, text in assigned(pairs).items():
        if name not in used:
            raise DataError(f"The formula uses no column {name!r}. {choices(name, used)}")
        rows[used[name].name] = _typed(text, used[name])
    return rows


def predict(arguments: Namespace) -> None:
    path = checked_out(arguments)
    if not given(arguments, ("newdata", "reference", "history")):
        refuse(arguments, options.FILE, "without a file of new data")
    fit = jf.load(arguments.fit)
    read_groups(arguments, fit)
    design = posterior_of(fit).model.design
    asked = given(arguments, _SHARED) | (
        {"history": read_history(arguments)} if arguments.history else {}
    )
    is_contrast = bool(arguments.versus) or arguments.reference is not None
    rows: Any
    if arguments.newdata is not None:
        rows = read_rows(arguments.newdata, arguments)
    elif arguments.set and (arguments.history or not arguments.average):
        rows = pd.DataFrame(index=range(1))
    elif not arguments.history:
        rows = next(iter(design.outcomes.values())).table
    elif is_contrast:
        raise JfrailError("A contrast with --history needs the covariates: give NEWDATA or --set.")
    else:
        rows = None
    rows = _changed(rows, arguments.set, design) if arguments.set else rows
    if is_contrast:
        other = rows if arguments.reference is None else read_rows(arguments.reference, arguments)
        other = _changed(other, arguments.versus, design)
        table = fit.contrast(rows, other, **asked, **given(arguments, ["scale"]))
    else:
        refuse(arguments, ["scale"], "without --versus or --reference")
        table = fit.predict(rows, **asked)
    emit(table, path, arguments.csv)
