"""Read and check a study, from a dict or a TOML file. Nothing in it is ever run as code."""

import functools
import inspect
import os
import tomllib
from collections.abc import Collection, Mapping
from numbers import Real
from pathlib import Path
from typing import Any, NamedTuple

import jax
import numpy as np

from jfrail.core import limits
from jfrail.core.errors import JfrailError, ModelError, choices
from jfrail.data.design.request import holds_tables
from jfrail.data.tables import as_table
from jfrail.effects.base import Structure, read_structure
from jfrail.model.names import FAMILIES, build_part, read_part
from jfrail.sampling.options import checked_seed, one_of
from jfrail.simulation.simulator import simulator_of
from jfrail.study.estimands import Estimand, read_estimands
from jfrail.study.grid import MERGED, Cell, crossed, is_by_outcome
from jfrail.study.population import population_of
from jfrail.study.workers import bounded, checked_replicates

_MOST_BYTES = 10_000_000
_STUDY = ("replicates", "seed", "min_ess", "common", "scenarios", "grid", "models", "estimands")
_ANY_SCENARIO = ("params", "truth", "censoring_rate")
_FROM_DESIGN = (
    *(x for x in inspect.signature(population_of).parameters if x != "loadings"),
    *_ANY_SCENARIO,
)
FOLLOW_UP = tuple(inspect.signature(simulator_of).parameters)[1:]
_PARTS = ("formula", "frailty", "baseline", "link", "effects", "terminal", "transitions")
_FROM_DATA = ("data", "missing", *_PARTS, *FOLLOW_UP)
_MODEL = (*_PARTS, "subject", "outcome", "priors", "method", "analysis")
_METHODS = ("posterior", "mle")
_NOT_FACTORS = ("generator", "truth", "formula")


class Study(NamedTuple):
    replicates: int
    seed: int
    min_ess: int
    scenarios: dict[str, dict[str, Any]]
    models: dict[str, dict[str, Any]]
    factors: dict[str, dict[str, Any]] | None
    """Each scenario's levels, if there is a grid."""
    estimands: dict[str, Estimand]


class _Reader:
    """Reads a file once, however many scenarios name it. `home` is the study's folder."""

    def __init__(self, home: Path | None) -> None:
        self._home, self._tables = home, functools.cache(self._file)
        self._structures = functools.cache(functools.partial(read_structure, home=home))

    def _file(self, name: str | Path) -> Any:
        home = self._home
        if home and isinstance(name, str) and (not name.isidentifier() or (home / name).is_file()):
            return as_table(home / Path(name).expanduser())
        return as_table(name)

    def table(self, given: Any, formula: Any = None) -> Any:
        """Or one for each outcome."""
        if isinstance(formula, Mapping) and holds_tables(given):
            return {name: self.table(own) for name, own in given.items()}
        return self._tables(given) if isinstance(given, str | Path) else as_table(given)

    def structure(self, given: Any) -> Structure:
        return self._structures(given) if isinstance(given, str) else read_structure(given)


def _table(where: str, given: Any, known: Collection[str] | None = None) -> dict[str, Any]:
    if not isinstance(given, Mapping) or not all(isinstance(key, str) for key in given):
        raise ModelError(f"{where} must be a table (a dict) with names for keys; got {given!r}.")
    for key in given:
        if known is not None and key not in known:
            raise ModelError(f"{where} has the unknown key {key!r}. {choices(key, known)}")
    return dict(given)


def _dotted(where: str, given: Any) -> dict[str, Any]:
    """TOML reads `baseline.rate = 1` as a table within a table."""
    flat: dict[str, Any] = {}
    for key, value in _table(where, given).items():
        if isinstance(value, Mapping):
            inner = _dotted(f"{where}.{key}", value)
            flat |= {f"{key}.{name}": item for name, item in inner.items()}
        else:
            flat[key] = value
    return flat


def _part(role: str, given: Any) -> Any:
    """From text, an object, or a table such as {name = "piecewise", knots = [1, 2]}.

    A table with no `name` holds a part for each outcome.
    """
    if not isinstance(given, Mapping):
        return read_part(role, given)
    settings = _table(role, given)
    if is_by_outcome(role, settings):
        return {name: _part(role, own) for name, own in settings.items()}
    return build_part(role, str(settings.pop("name", None)), settings)


def _section(where: str, given: Any) -> dict[str, Any]:
    section = _table(where, given)
    for key, value in section.items():
        if key in (*MERGED, "priors") and not (key == "truth" and callable(value)):
            section[key] = _dotted(f"{where}.{key}", value)
    return section


def _with_parts(section: dict[str, Any], read: _Reader) -> dict[str, Any]:
    if (given := section.pop("effects", None)) is not None:
        effects = _dotted("effects", given)
        section["effects"] = {group: read.structure(own) for group, own in effects.items()}
    return {key: _part(key, value) if key in FAMILIES else value for key, value in section.items()}


def _function(where: str, given: Any) -> None:
    if not callable(given):
        raise ModelError(
            f"{where} must be a Python function; got {given!r}. A study's file runs no code, so "
            "give the study to jf.sweep as a dict."
        )


def _truth(where: str, given: Any, factors: dict[str, Any]) -> dict[str, Any]:
    truth = _dotted(f"{where}.truth", given(dict(factors)) if callable(given) else given)
    if not all(isinstance(value, Real) for value in truth.values()):
        raise ModelError(f"{where}.truth must map rows of a summary to single numbers.")
    return truth


def _scenario(name: str, cell: Cell, read: _Reader) -> dict[str, Any]:
    where = f"scenarios.{name}" if not cell.factors else f"The scenario {name!r}"
    scenario = _section(where, cell.scenario)
    factors = cell.named_levels | {k: v for k, v in scenario.items() if k not in _NOT_FACTORS}
    scenario["truth"] = _truth(where, scenario.get("truth", {}), factors)
    if "generator" in scenario:
        _function(f"In scenario {name!r}, generator", scenario["generator"])
        return {key: scenario[key] for key in _NOT_FACTORS if key in scenario} | {
            "factors": factors
        }
    for key, value in scenario.setdefault("params", {}).items():
        if not all(np.asarray(leaf).dtype.kind in "iuf" for leaf in jax.tree.leaves(value)):
            raise ModelError(f"In {where}.params, {key} must be a number or a list of numbers.")
    _table(where, scenario, (*_FROM_DATA, *_ANY_SCENARIO) if "data" in scenario else _FROM_DESIGN)
    if ("formula" if "data" in scenario else "clusters") not in scenario:
        raise ModelError(f"{where} needs either clusters, or else data and a formula.")
    if "data" in scenario:
        scenario["data"] = read.table(scenario["data"], scenario["formula"])
    return _with_parts(scenario, read)


def _model(name: str, given: Any, read: _Reader) -> dict[str, Any]:
    where = f"models.{name}"
    model = _section(where, _table(where, given, _MODEL))
    if "analysis" in model:
        _function(f"{where}.analysis", model["analysis"])
        if len(model) > 1:
            raise ModelError(f"{where} has an analysis of its own, so it takes no other key.")
    if one_of(f"{where}.method", model.get("method", "posterior"), _METHODS) == "posterior":
        model.pop("method", None)
    return _with_parts(model, read)


def _load(path: Path) -> dict[str, Any]:
    try:
        with open(path, "rb") as file:
            text = file.read(_MOST_BYTES + 1)
        if len(text) > _MOST_BYTES:
            raise ValueError(f"it is over {_MOST_BYTES:,} bytes")
        return tomllib.loads(text.decode("utf-8-sig"))
    except OSError as error:
        raise JfrailError(f"Cannot read the study {path}: {error.strerror}.") from None
    except (ValueError, RecursionError) as error:
        raise JfrailError(f"{path} is not a study in TOML: {error}.") from None


def read_study(given: Mapping[str, Any] | str | os.PathLike[str]) -> Study:
    home = None
    if isinstance(given, str | os.PathLike):
        path = Path(given).expanduser()
        given, home = _load(path), path.parent
    study = _table("The study", given, _STUDY)
    common = _section("common", study.get("common", {}))
    scenarios = _table("scenarios", study.get("scenarios", {}))
    scenarios = {name: _section(f"scenarios.{name}", item) for name, item in scenarios.items()}
    grid = _table("grid", study.get("grid", {}))
    if not scenarios and not grid:
        raise ModelError(
            "The study has no scenarios. Add a table such as [scenarios.first], or a [grid]."
        )
    cells, read = crossed(grid, common, scenarios), _Reader(home)
    replicates = checked_replicates(study.get("replicates", 100))
    limits.check(limits.DATA_SETS, len(cells) * replicates, "The study")
    models = _table("models", study.get("models", {})) or {"true": {}}
    estimands = _table("estimands", study.get("estimands", {}))
    return Study(
        replicates,
        checked_seed(study.get("seed", 0)),
        bounded("min_ess", study.get("min_ess", 400), 50, 20_000),
        {name: _scenario(name, cell, read) for name, cell in cells.items()},
        {name: _model(name, item, read) for name, item in models.items()},
        {name: cell.factors for name, cell in cells.items()} if grid else None,
        read_estimands({name: _table(f"estimands.{name}", x) for name, x in estimands.items()}),
    )
