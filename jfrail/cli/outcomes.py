"""The options that describe several outcomes."""

import shlex
from argparse import Namespace
from collections.abc import Callable, Iterable, Sequence
from typing import Any

import pandas as pd

from jfrail.cli.values import assigned, flag, given
from jfrail.core.errors import JfrailError, first_few, warn
from jfrail.data.design.columns import find_column
from jfrail.data.design.request import Request, by_outcome

Texts = tuple[str | None, dict[str, str]]
"""Of a repeated option: its last plain value, and the values that name an outcome."""

_OF_SEVERAL = ("terminal", "transition", "outcome_data", "outcome_column")
_EXAMPLE = "--formula 'death=Surv(time, died) ~ age + cluster(id)'"


def _named(text: str) -> tuple[str, str] | None:
    """NAME=VALUE. An = inside brackets, or after a formula's ~, is part of a plain value."""
    name, equals, value = text.partition("=")
    is_inside = name.count("(") > name.count(")") or name.count("`") % 2 or "~" in name
    is_operator = value.startswith("=") or name.endswith(("<", ">", "!"))
    if not (equals and name.strip()) or is_inside or is_operator:
        return None
    return name.strip(), value.strip()


def plain_and_named(texts: Sequence[str] | None) -> Texts:
    pairs = {text: _named(text) for text in texts or ()}
    plain = [text for text in texts or () if pairs[text] is None]
    return plain[-1] if plain else None, assigned([pair for pair in pairs.values() if pair])


def for_each(option: str, texts: Texts, names: Callable[[], Iterable[str]]) -> dict[str, Any]:
    """The library's argument, if it was given. A plain value serves the outcomes not named."""
    plain, named = texts
    if not named:
        return {} if plain is None else {option: plain}
    if len(known := list(names())) < 2:
        refuse_named(option, named, "to a model of one. Leave out the name.")
    rest = {} if plain is None else dict.fromkeys(known, plain)
    return {option: rest | by_outcome(flag(option), named, known)}


def formula_of(arguments: Namespace) -> str | dict[str, str] | None:
    plain, named = plain_and_named(arguments.formula)
    if plain is not None and named:
        raise JfrailError(
            f"The formula {plain!r} has no name. With several outcomes each needs one, as in "
            f"{_EXAMPLE}."
        )
    if len(named) == 1:
        raise JfrailError(
            f"Only {min(named)!r} has a formula. Add a --formula NAME=F for each other outcome, or "
            "for a model of one outcome leave out the name."
        )
    for name in () if named else given(arguments, _OF_SEVERAL):
        raise JfrailError(
            f"{flag(name)} needs a formula for each outcome, as in {_EXAMPLE}."
            + " With one formula, write a term such as terminal(death)." * (name == "terminal")
        )
    if plain is not None and len(set(arguments.formula)) > 1:
        warn(f"Only the last --formula is used. For several outcomes name each, as in {_EXAMPLE}.")
    return named or plain


def relations(arguments: Namespace) -> dict[str, Any]:
    """The arguments of `Model` that say how the outcomes bear on one another."""
    found = given(arguments, ["terminal", "subject"])
    for name, text in assigned(arguments.transition).items():
        states = tuple(state.strip() for state in text.split(","))
        if len(states) != 2 or not all(states):
            raise JfrailError(
                f"--transition needs two states for {name!r}, as in --transition relapse=well,ill."
            )
        found.setdefault("transitions", {})[name] = states
    return found


def as_options(request: Request) -> str:
    """What to give `jfrail fit` for these outcomes, quoted for a shell."""
    pairs = [("formula", f"{name}={text}") for name, text in request.formula.items()]
    pairs += [("terminal", name) for name in request.terminal or ()]
    pairs += [("transition", f"{k}={a},{b}") for k, (a, b) in (request.transitions or {}).items()]
    return shlex.join(word for option, value in pairs for word in (flag(option), value))


def rows_by_outcome(table: pd.DataFrame, column: str, names: list[str]) -> dict[str, pd.DataFrame]:
    """From a table with a row for each subject and transition. No row may be left over."""
    values = find_column(table, column).convert_dtypes().astype(object).map(str)
    if set(values) != set(names):
        raise JfrailError(
            f"{column!r} holds {first_few(values.unique())}, and the formulas are named "
            f"{first_few(names)}. With --outcome-column, name one formula after each value."
        )
    return {name: table[values == name] for name in names}


def refuse_named(option: str, named: dict[str, str], where: str) -> None:
    for name in named:
        raise JfrailError(
            f"{flag(option)} {name}=... names an outcome, which does not apply {where}"
        )
