"""What the user wrote of a model's outcomes, and the names that they go by."""

import os
from collections.abc import Iterable, Mapping, Sequence
from typing import Any, NamedTuple

import pandas as pd

from jfrail.core import limits
from jfrail.core.errors import ModelError, choices
from jfrail.core.labels import RESERVED
from jfrail.data.design.records import about
from jfrail.data.tables import as_table


class Request(NamedTuple):
    """What the user wrote, less the data. With the tables it gives the same design again."""

    formula: Any
    """Text, or a dict of texts."""
    terminal: Any = None
    transitions: Any = None
    subject: str | None = None


def distinct_names(option: str, keys: Iterable[object]) -> list[str]:
    names = [str(key) for key in keys]
    if len(set(names)) < len(names):
        twin = pd.Index(names)[pd.Index(names).duplicated()][0]
        raise ModelError(f"{option} names the outcome {twin!r} twice. Give each name once.")
    return names


def check_names(names: Sequence[str], remedy: str) -> None:
    """A name opens the labels of its outcome's parameters, which must still be readable."""
    limits.check(limits.OUTCOMES, len(names), "The model")
    for name in names:
        if not name.strip():
            fault = "it is empty"
        elif {"[", "]"} & set(name):
            fault = "square brackets mark a parameter's elements"
        elif taken := RESERVED.intersection(name.split(".")):
            fault = f"{min(taken)!r} is a part of parameters' names"
        else:
            continue
        raise ModelError(f"{name!r} cannot name an outcome, since {fault}. {remedy}")


def by_outcome(option: str, given: Any, names: Sequence[str]) -> dict[str, Any]:
    """An option's value for each outcome, from one for all or from a dict with their names."""
    if not isinstance(given, Mapping):
        return dict.fromkeys(names, given)
    own = dict(zip(distinct_names(option, given), given.values(), strict=True))
    for name in own:
        if name not in names:
            raise ModelError(f"{option} names no outcome {name!r}. {choices(name, names)}")
    return own


def terminal_outcomes(given: Any, names: Sequence[str]) -> tuple[str, ...]:
    """The `terminal` option, in the order of the formulas."""
    if given is None:
        return ()
    listed = given if isinstance(given, Iterable) and not isinstance(given, str) else [given]
    chosen = by_outcome("terminal", dict.fromkeys(distinct_names("terminal", listed)), names)
    return tuple(name for name in names if name in chosen)


def holds_tables(data: Any) -> bool:
    """Whether it is a dict of tables, as opposed to a table or a dict of columns."""
    if not isinstance(data, Mapping) or not data:
        return False
    values = data.values()
    if all(isinstance(x, str | os.PathLike) for x in values):
        return True
    return any(isinstance(x, Mapping) or hasattr(type(x), "columns") for x in values)


def tables_by_outcome(option: str, data: Any, names: Sequence[str]) -> dict[str, pd.DataFrame]:
    """Copies, in the order of `names`. An outcome that a dict of tables leaves out has none."""
    if not holds_tables(data):
        return dict.fromkeys(names, as_table(data).copy())
    given, tables = by_outcome(option, data, names), {}
    for name in (name for name in names if name in given):
        with about(name):
            tables[name] = as_table(given[name]).copy()
    return tables
