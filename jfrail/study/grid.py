"""A factorial grid: every combination of its factors' levels is a scenario."""

import itertools
import math
from collections.abc import Iterator, Mapping
from numbers import Real
from typing import Any, NamedTuple

import numpy as np

from jfrail.core import limits
from jfrail.core.errors import ModelError
from jfrail.core.parts import Part
from jfrail.model.names import FAMILIES

MERGED = ("params", "truth")
"""The keys of a scenario whose entries are added to those of `common`, and do not replace them."""
BASE = "base"
"""The factor that says which named scenario a cell of the grid was made from."""
_DEEPEST = 4


class Level(NamedTuple):
    shown: Any
    """A number, a truth value or text, for the factor's column."""
    settings: dict[str, Any]
    """By dotted key."""
    is_named: bool


class Cell(NamedTuple):
    scenario: dict[str, Any]
    factors: dict[str, Any]
    named_levels: dict[str, str]


def _text(value: Any) -> str:
    """Names set the random numbers, so 1 and 1.0, or a list and an array, must read alike."""
    if isinstance(value, Part):
        value = {"name": value.name, **value.settings()}
    if isinstance(value, np.ndarray | np.generic):
        value = value.tolist()
    if isinstance(value, Mapping):
        rest = ", ".join(f"{key}={_text(item)}" for key, item in value.items() if key != "name")
        return f"{value.get('name', '')}({rest})".removesuffix("()")
    if isinstance(value, list | tuple | range):
        return f"[{', '.join(map(_text, value))}]"
    if isinstance(value, float):
        return f"{value + 0.0:.12g}"
    if value is None or isinstance(value, str | int):
        return str(value)
    if (name := getattr(value, "__name__", "<")).isidentifier():
        return name
    raise ModelError(
        f"In the grid, a level of the type {type(value).__name__} has no name to show. Name the "
        "levels, as in {'factor': {'first': {key: value}, 'second': {key: value}}}."
    )


def _shown(value: Any) -> Any:
    value = value.item() if isinstance(value, np.generic) else value
    return value if isinstance(value, Real) else _text(value)


def _dotted(given: Mapping[Any, Any], opening: str = "") -> Iterator[tuple[str, Any]]:
    for key, value in given.items():
        if isinstance(value, Mapping) and value and opening.count(".") < _DEEPEST:
            yield from _dotted(value, f"{opening}{key}.")
        else:
            yield f"{opening}{key}", value


def _settings(given: Mapping[str, Any]) -> dict[str, Any]:
    """What a scenario or a named level sets, with each parameter under a key of its own."""
    merged = {k: v for k, v in given.items() if k in MERGED and isinstance(v, Mapping)}
    rest = {str(key): value for key, value in given.items() if key not in merged}
    return rest | dict(_dotted({key: value for key, value in merged.items() if value}))


def _factors(grid: Mapping[str, Any]) -> Iterator[tuple[str, Any]]:
    """Each factor's list, or its table of named levels. TOML reads `a.b = []` as a table too."""
    for name, given in grid.items():
        levels = given.values() if isinstance(given, Mapping) and name not in MERGED else [None]
        if all(isinstance(level, Mapping) for level in levels):
            yield name, given
        else:
            yield from _dotted({name: given})


def _count(name: str, given: Any) -> int:
    is_list = isinstance(given, list | tuple | range | Mapping) or np.ndim(given) > 0
    if not is_list or not len(given):
        raise ModelError(
            f"grid.{name} must be a list of one or more levels, or a table of named levels that "
            f"are tables themselves; got {given!r}. A value that does not vary belongs in common."
        )
    return len(given)


def _levels(name: str, given: Any) -> list[Level]:
    if isinstance(given, Mapping):
        levels = [Level(str(label), _settings(own), True) for label, own in given.items()]
    else:
        levels = [Level(_shown(value), _settings({name: value}), False) for value in given]
    seen = set()
    for text in (_text(level.shown) for level in levels):
        if text in seen:
            raise ModelError(f"grid.{name} has the level {text} twice. Give each level once.")
        seen.add(text)
    return levels


def _refuse_overlap(keys: Mapping[str, set[str]]) -> None:
    """A key that is set in two places would leave a column of the results saying what is untrue."""
    for (one, own), (other, others) in itertools.combinations(keys.items(), 2):
        for first, second in itertools.product(own, others):
            # A later factor may change one entry of a table that was set before it.
            if first == second or first.startswith(f"{second}."):
                raise ModelError(f"Both {one} and {other} set {first}. Set it in one place.")


def is_by_outcome(role: str, given: Any) -> bool:
    """Whether a table holds a part for each outcome, and not one part's name and settings."""
    if role not in ("baseline", "link") or not isinstance(given, Mapping) or "name" in given:
        return False
    return bool(given) and all(isinstance(x, str | Mapping | Part) for x in given.values())


def _set(scenario: dict[str, Any], key: str, value: Any) -> None:
    head, _, entry = key.partition(".")
    if not entry:
        scenario[key] = value
        return
    table, (outcome, dot, setting) = scenario.get(head, {}), entry.partition(".")
    if is_by_outcome(head, table or {outcome: value}) and entry != "name":
        own = {head: table[outcome]} if outcome in table else {}
        _set(own, head + dot + setting, value)
        scenario[head] = {**table, outcome: own[head]}
        return
    if head in FAMILIES and isinstance(table, str) and table.isidentifier():
        table = {"name": table}
    if not isinstance(table, Mapping) or (head in FAMILIES and "name" not in table):
        raise ModelError(
            f"The grid sets {key}, so {head} must be a table, or for a part its plain name. Give "
            f"that in common, or make {head} itself the factor."
        )
    scenario[head] = {**table, entry: value}


def crossed(
    grid: Mapping[str, Any], common: dict[str, Any], scenarios: Mapping[str, dict[str, Any]]
) -> dict[str, Cell]:
    """Each named scenario at every combination of levels, under a name that lists the levels."""
    given = list(_factors(grid))
    size = math.prod(_count(*factor) for factor in given) * max(1, len(scenarios))
    limits.check(limits.SCENARIOS, size, "The study")
    if len(factors := {name: _levels(name, own) for name, own in given}) < len(given):
        raise ModelError("The grid has a factor twice, once with dots and once as a table.")
    if scenarios and BASE in factors:
        raise ModelError(f"The column {BASE!r} names the scenarios. Give that factor another name.")
    keys = {f"grid.{name}": {k for x in own for k in x.settings} for name, own in factors.items()}
    cells: dict[str, Cell] = {}
    for base, own in (scenarios or {"": {}}).items():
        _refuse_overlap({f"scenarios.{base}": set(_settings(own))} | keys)
        start = common | own
        for key in MERGED:
            if all(isinstance(part.get(key), Mapping) for part in (common, own)):
                start[key] = common[key] | own[key]
        for combination in itertools.product(*factors.values()):
            scenario, chosen = dict(start), dict(zip(factors, combination, strict=True))
            for level in combination:
                for key, value in level.settings.items():
                    _set(scenario, key, value)
            words = [f"{name}={_text(level.shown)}" for name, level in chosen.items()]
            shown = {BASE: base} if scenarios and factors else {}
            cells[", ".join([base, *words] if scenarios else words)] = Cell(
                scenario,
                shown | {name: level.shown for name, level in chosen.items()},
                {name: level.shown for name, level in chosen.items() if level.is_named},
            )
    if len(cells) < size:
        raise ModelError("Two scenarios of the grid have one name. Rename a level that holds '='.")
    return cells
