"""The user's own generator of tables, and own analysis of one."""

import copy
import functools
import hashlib
import inspect
import math
import zlib
from collections.abc import Callable, Iterable, Iterator, Mapping
from types import CodeType
from typing import Any

import numpy as np
import pandas as pd

from jfrail.core.errors import DataError, ModelError
from jfrail.core.parts import Params
from jfrail.data.design import Design
from jfrail.data.design.joint import JointDesign
from jfrail.data.design.request import holds_tables
from jfrail.data.tables import as_table
from jfrail.density.bound import Bound
from jfrail.study import intervals
from jfrail.study.folder import Record, agree, number
from jfrail.study.matching import Match, Matches, by_name
from jfrail.study.models import Tables, bound_model, needs_subjects, of_outcome
from jfrail.study.scenario import Source

_SHAPES = (
    "Return a dict from each name to (estimate, se) or (estimate, se, low, high), or a frame "
    "with a row for each name and the columns estimate, se and perhaps low and high."
)
_COLUMNS = ("estimate", "se", "low", "high")
_OF_A_FIT = {"mean": "estimate", "sd": "se"}


class FunctionError(Exception):
    """The user's function failed on one replicate."""


class WrongResult(ModelError):
    """A function's result has a shape that no replicate could be blamed for."""


def _call(function: Callable[..., Any], *arguments: Any, **keywords: Any) -> Any:
    """From jfrail's code these would stop the study, as faults of the machine."""
    try:
        return function(*arguments, **keywords)
    except (OSError, RuntimeError) as error:
        raise FunctionError(f"{type(error).__name__}: {error}") from error


def _formula_in(tables: Tables) -> Any:
    """As `jf.simulate` leaves it."""
    if not isinstance(tables, Mapping):
        return tables.attrs.get("formula")
    formulas = {name: own.attrs.get("formula") for name, own in tables.items()}
    return formulas if all(formulas.values()) else None


class Generated(Source):
    """A scenario whose tables come from the user's function, and true values from `truth` alone."""

    def __init__(self, given: Mapping[str, Any], edition: int) -> None:
        self.generator, self.factors = given["generator"], given["factors"]
        self.stated, self.formula, self.edition = given["truth"], given.get("formula"), edition

    def table(self, rng: np.random.Generator) -> Tables:
        made = _call(self.generator, rng, copy.deepcopy(self.factors))
        try:
            if holds_tables(made) and not any(isinstance(x, str | Mapping) for x in made.values()):
                return {str(name): as_table(own) for name, own in made.items()}
            if not isinstance(made, str):
                return as_table(made)
            reason = "It returned text."
        except DataError as error:
            reason = str(error)
        raise WrongResult(f"The generator must return a table, such as a DataFrame. {reason}")

    def bound_model(self, model: Mapping[str, Any], table: Tables) -> Bound:
        if (formula := model.get("formula", self.formula or _formula_in(table))) is None:
            raise WrongResult("A generator's table needs a formula, in the scenario or the model.")
        if "outcome" in model and isinstance(formula, Mapping):
            formula = of_outcome(model["outcome"], formula)
        # Where the formula has no use for them, these are factors like any other.
        keys = ["subject"] * needs_subjects(formula)
        if isinstance(formula, Mapping) and not model.keys() & {"terminal", "transitions"}:
            keys += ["terminal", "transitions"]
        roles = {key: self.factors.get(key) for key in keys}
        own = {**roles, **model, "formula": formula}
        return bound_model(own, table, {}, self.edition, lambda x: self.matches(model, x))

    def matches(self, model: Mapping[str, Any], design: Design | JointDesign) -> Matches:
        return {"": Match(model["outcome"])} if "outcome" in model else by_name(design)

    def truths_at(
        self,
        fitted: Bound | None,
        draws: Params,
        labels: Iterable[str],
        matches: Matches | None = None,
    ) -> dict[str, float]:
        return {label: self.stated.get(label, math.nan) for label in labels}


def analyse(analysis: Callable[..., Any], table: Tables, rng: np.random.Generator) -> Any:
    """On a copy, since the other models have yet to read the table."""
    try:
        takes_rng = "rng" in inspect.signature(analysis).parameters
    except (TypeError, ValueError):
        takes_rng = False
    return _call(analysis, copy.deepcopy(table), **({"rng": rng} if takes_rng else {}))


def _row(label: Any, given: Any) -> list[float]:
    if isinstance(given, Mapping | pd.Series) and {*given.keys()} & {"estimate", "mean"}:
        cells = {_OF_A_FIT.get(key, key): value for key, value in given.items()}
        has_ends = "low" in cells or "high" in cells
        if lacking := [key for key in _COLUMNS[: 4 if has_ends else 2] if key not in cells]:
            raise WrongResult(f"The analysis gave no {lacking[0]} for {label!r}. {_SHAPES}")
        given = [cells[key] for key in _COLUMNS if key in cells]
    try:
        # Unnamed numbers are read by their order, and named ones never are.
        row = np.zeros(0) if isinstance(given, pd.Series) else np.asarray(given, float)
    except (TypeError, ValueError):
        row = np.zeros(0)
    if not (label and isinstance(label, str)) or row.shape not in ((2,), (4,)):
        shown = given.to_dict() if isinstance(given, pd.Series) else given
        raise WrongResult(f"The analysis gave {shown!r:.200} for {label!r}. {_SHAPES}")
    if row[1] < 0 or np.any(row[2:3] > row[3:]):
        raise WrongResult(
            f"The analysis gave {row.tolist()} for {label!r}, with a negative standard error or an "
            f"interval whose ends are in the wrong order. {_SHAPES}"
        )
    return row.tolist()


def estimates_in(result: Any) -> dict[str, list[float]]:
    """Each name's estimate and standard error, and then any ends of its interval."""
    if callable(getattr(result, "summary", None)):
        result = result.summary()
    if isinstance(result, pd.DataFrame) and result.index.is_unique:
        result = dict(result.iterrows())
    if not isinstance(result, Mapping) or not result:
        raise WrongResult(f"The analysis returned {result!r:.200}. {_SHAPES}")
    rows = {label: _row(label, given) for label, given in result.items()}
    if lacking := [label for label, row in rows.items() if not math.isfinite(row[0])]:
        raise ModelError(f"The analysis gave no finite estimate of {', '.join(lacking)}.")
    return rows


def record_of(result: Any, source: Source) -> Record:
    rows, kept = estimates_in(result), {}
    truths = source.truths_at(None, {}, rows)
    for label, row in rows.items():
        if len(row) == 2:
            kept[label] = intervals.from_estimate(row[0], row[1])
            row += intervals.wald(row[0], row[1], -math.inf, math.inf)
    blank = [label for label, row in rows.items() if not np.isfinite(row).all()]
    message = f"The analysis gave no finite standard error or interval for {', '.join(blank)}."
    return {
        "status": "converged",
        "message": message if blank else "",
        "parameters": {x: [number(value) for value in (truths[x], *rows[x])] for x in rows},
        "intervals": kept,
    }


def _instructions(code: CodeType, docstring: str | None = None) -> Iterator[Any]:
    yield code.co_code, code.co_names
    for constant in code.co_consts:
        if isinstance(constant, CodeType):
            yield from _instructions(constant)
        elif isinstance(constant, frozenset):
            yield sorted(map(repr, constant))
        else:
            yield None if constant == docstring else constant


def code_digest(function: Any) -> str:
    """Of the function's own instructions, which its name, comments and place do not change."""
    while isinstance(function, functools.partial):
        function = function.func
    function = inspect.unwrap(function)
    code = getattr(function, "__code__", None) or getattr(function.__call__, "__code__", None)
    words = [] if code is None else list(_instructions(code, function.__doc__))
    return hashlib.sha256(repr(words).encode()).hexdigest()[:16]


def _figures(result: Any) -> dict[str, list[float | None]]:
    """A few numbers that almost any change to a table would move; or the estimates as they are."""
    if isinstance(result, Mapping) and isinstance(next(iter(result.values())), pd.DataFrame):
        return {f"{k}.{x}": row for k, own in result.items() for x, row in _figures(own).items()}
    if not isinstance(result, pd.DataFrame):
        return {label: [number(value) for value in row] for label, row in result.items()}
    weights, figures = 2 + np.sin(np.arange(len(result))), {}
    for name, column in result.items():
        if column.dtype.kind in "biuf":
            values = column.to_numpy(float, na_value=np.nan)
        else:
            values = np.array([zlib.crc32(repr(str(cell)).encode()) for cell in column], float)
        is_finite = np.isfinite(values)
        total = weights[is_finite] @ values[is_finite]
        figures[str(name)] = [number(x) for x in (len(values), is_finite.sum(), total)]
    return figures


def fingerprint(role: str, function: Any, result: Any, repeat: Callable[[], Any] | None) -> Record:
    """What a folder keeps of a function: its code's digest, and what it gave on one replicate."""
    figures = _figures(result)
    if repeat and not agree(figures, _figures(repeat())):
        remedy = "that it is given" if role == "generator" else "of a second argument named rng"
        raise WrongResult(
            f"The {role} gave two different results for one replicate, so the study could not be "
            f"repeated. Take every random number from the NumPy generator {remedy}."
        )
    return {"code": code_digest(function), "gave": figures}
