"""The values of options, and which options were given."""

import argparse
import re
from collections.abc import Iterable
from typing import Any

from jfrail.core.errors import JfrailError
from jfrail.core.labels import OF_GROUP

# A name may hold "=" between its square brackets, as coef[I(x == 1)] does.
_ASSIGNMENT = re.compile(rf"([^=\[]+(?:\[.*\](?:[^=\[]*{OF_GROUP})?)?)\s*=(.*)", re.DOTALL)


def text(argument: str) -> str:
    """Under an ASCII locale, Python hands over the bytes of an accent undecoded."""
    return argument.encode(errors="surrogateescape").decode(errors="replace")


def numbers(argument: str) -> list[float]:
    try:
        return [float(item) for item in argument.strip("[] ").split(",")]
    except ValueError:
        raise argparse.ArgumentTypeError(
            f"{argument!r} is not a list of numbers, such as 30,90,180"
        ) from None


def name_or_number(argument: str) -> str | float:
    try:
        return float(argument)
    except ValueError:
        return argument


def assignment(argument: str) -> tuple[str, str]:
    if not (match := _ASSIGNMENT.fullmatch(text(argument))):
        raise argparse.ArgumentTypeError(f"{argument!r} must be written NAME=VALUE")
    return match[1].strip(), match[2].strip()


def assigned(pairs: list[tuple[str, str]] | None) -> dict[str, str]:
    values: dict[str, str] = {}
    for name, value in pairs or ():
        if name in values:
            raise JfrailError(f"{name} is given twice. Keep one of them.")
        values[name] = value
    return values


def listed(argument: str) -> list[str]:
    """Split at the commas that are outside brackets."""
    items, depth = [""], 0
    for character in text(argument):
        depth += (character in "([") - (character in ")]")
        if character == "," and not depth:
            items.append("")
        else:
            items[-1] += character
    return list(dict.fromkeys(item.strip() for item in items))


def flag(name: str) -> str:
    return "--" + name.replace("_", "-")


def given(arguments: argparse.Namespace, names: Iterable[str]) -> dict[str, Any]:
    """Options default to None, so that the library's own defaults are the only ones."""
    values = {name: getattr(arguments, name, None) for name in names}
    return {name: value for name, value in values.items() if value is not None}


def refuse(arguments: argparse.Namespace, names: Iterable[str], where: str) -> None:
    """An option that would be ignored is a mistake."""
    for name in given(arguments, names):
        raise JfrailError(f"{flag(name)} does not apply {where}. Leave it out.")
