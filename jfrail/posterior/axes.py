"""The names and labelled axes that normal effects' draws have in ArviZ and in a file."""

import re

import pandas as pd

from jfrail.density.bound import Bound

_UNSAFE = re.compile(r"[%/\\\x00-\x1f\x7f]")


def portable(name: str) -> str:
    """Escaped as in a URL, since NetCDF and xarray read a slash in a group's name as a path."""
    return _UNSAFE.sub(lambda found: f"%{ord(found[0]):02X}", name)


def effect_axes(bound: Bound) -> dict[str, dict[str, pd.Index]]:
    """For each array of the normal effects, the names and labels of its axes after the draws'."""
    shown, found = bound.parameters.shown, {}
    for term, grouping in zip(bound.effects.terms, bound.design.groupings, strict=True):
        level, column, pair = (portable(term.name_of(x)) for x in ("level", "term", "pair"))
        columns = {column: pd.Index(grouping.terms)}
        found[term.key] = {level: grouping.levels, **columns}
        found[term.name_of("sd")] = columns
        if (name := term.name_of("correlation")) in shown:
            found[name] = {pair: pd.Index(shown[name].axes[0])}
    return found
