"""What makes two runs the same, in terms that a later release will not change."""

import hashlib
import types
from dataclasses import replace
from typing import Any

import jax
import numpy as np

from jfrail.core.errors import JfrailError
from jfrail.core.parts import Parameter, Prior, Walk
from jfrail.data.design import Covariates, Design, Outcome, build_design
from jfrail.data.tables.notes import note_of, with_notes
from jfrail.density.bound import Bound, BoundModel
from jfrail.effects import Normal
from jfrail.sampling.options import Options

# Checkpoints hold a hash of these words, so the words stay if a class is renamed or gains a field.
_SPELLINGS = {
    Outcome: ("Outcome", "kind start stop events counts upper entry"),
    Covariates: ("Covariates", "x offset stratum cluster"),
    Prior: ("Prior", "family arguments"),
    Walk: ("Walk", "first step"),
    Parameter: ("Parameter", "support prior unit origin quantity size multiplier start"),
}
_OPTIONS = "chains draws warmup seed sampler chain_method target_accept precision"


def _fields(thing: Any, names: str) -> dict[str, Any]:
    return {name: getattr(thing, name) for name in names.split()}


def _spelled(thing: Any) -> Any:
    """Plain data that is the same in every process, and differs wherever `thing` does."""
    if type(thing) in _SPELLINGS:
        name, fields = _SPELLINGS[type(thing)]
        return name, _spelled(_fields(thing, fields))
    if isinstance(thing, np.ndarray | jax.Array):
        array = np.ascontiguousarray(thing, float)
        return np.shape(thing), hashlib.sha256(array.tobytes()).hexdigest()
    if isinstance(thing, dict):
        return [(key, _spelled(thing[key])) for key in sorted(thing)]
    if isinstance(thing, list | tuple):
        return [_spelled(item) for item in thing]
    if hasattr(thing, "gather_pytree_data_fields"):
        # A NumPyro distribution, whose other attributes are caches.
        data = {name: vars(thing).get(name) for name in thing.gather_pytree_data_fields()}
        return type(thing).__name__, _spelled(data)
    if isinstance(thing, types.FunctionType | type):
        return thing.__qualname__
    if hasattr(thing, "__dict__"):
        public = {name: value for name, value in vars(thing).items() if not name.startswith("_")}
        return type(thing).__name__, _spelled(public)
    return thing


def _effects(bound: BoundModel) -> list[Any]:
    """A structure counts by its tables, since its eigenvectors may differ between machines."""
    design = bound.design
    found: list[Any] = [design.covariates.level, design.covariates.z]
    for grouping in design.groupings:
        structure = bound.levels.structures.get(grouping.name, Normal())
        settings, tables = structure.record()
        columns = {
            (name, label): column.to_numpy() if column.dtype.kind in "iuf" else column.tolist()
            for name, table in tables.items()
            for label, column in table.items()
        }
        # The labels say which row of a structure is whose.
        levels = list(map(str, grouping.levels.tolist()))
        found.append((grouping._replace(levels=levels), structure.name, settings, columns))
    return found


def _outcome(bound: BoundModel, options: Options) -> list[Any]:
    parts = [
        (part.name, part.settings()) if type(part).__module__.startswith("jfrail.") else part
        for part in (*bound.parts.values(), bound.link)
    ]
    outcome, covariates = bound.design.outcome, bound.design.covariates
    run = [outcome, covariates, parts, dict(bound.given), _fields(options, _OPTIONS)]
    if bound.design.groupings:
        run.append(_effects(bound))
    return run


def fingerprint(bound: Bound, options: Options) -> str:
    runs = {name: _outcome(own, options) for name, own in bound.outcomes.items()}
    loadings = [hazard.fixed_loading for hazard in bound.hazards]
    run = runs.get("") or [list(runs.items()), loadings, dict(bound.given)]
    return hashlib.sha256(repr(_spelled(run)).encode()).hexdigest()


def design_under(design: Design, edition: int) -> Design:
    """A run of the first edition took float32 values with their stray digits, and goes on so.

    Where those digits decide something, as in I(dose <= 0.2), it fitted other data than were meant.
    """
    if edition > 1 or design.groupings:
        return design
    notes = {name: note_of(design.table, name) | {"as_is": True} for name in design.columns}
    try:
        first = build_design(design.formula, with_notes(design.table, notes))
    except JfrailError:
        return design
    ours, theirs = (vars(x.outcome) | vars(x.covariates) for x in (design, first))
    alike = all(_are_alike(x, theirs[k]) for k, x in ours.items() if isinstance(x, np.ndarray))
    return replace(first, notes=design.notes) if alike else design


def _are_alike(one: np.ndarray, other: np.ndarray) -> bool:
    if one.shape != other.shape or one.dtype.kind != "f":
        return np.array_equal(one, other)
    slack = 1e-3 * np.ptp(np.nan_to_num(one, posinf=0), axis=0)
    return np.allclose(one, other, 1e-6, slack)
