"""From several formulas and their tables to one joint design."""

from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from jfrail.core.errors import ModelError, choices
from jfrail.core.labels import RESERVED
from jfrail.data.design.build import Design, build_design
from jfrail.data.design.joint import JointDesign, Request
from jfrail.data.design.states import ended_by, joined_by
from jfrail.data.design.subjects import subjects_of
from jfrail.data.tables import as_table


def by_outcome(option: str, given: Any, names: Sequence[str]) -> dict[str, Any]:
    """An option's value for each outcome, from one for all or from a dict with their names."""
    if not isinstance(given, Mapping):
        return dict.fromkeys(names, given)
    own = {str(name): value for name, value in given.items()}
    for name in own.keys() - set(names):
        raise ModelError(f"{option} names no outcome {name!r}. {choices(name, names)}")
    return own


def read_design(
    request: Request, data: Any, missing: str = "raise", effects: tuple[str, ...] = ()
) -> Design | JointDesign:
    """The design of one outcome or of several, whichever the request describes."""
    if not isinstance(request.formula, Mapping):
        return build_design(request.formula, as_table(data), missing=missing, effects=effects)
    formulas = {str(name): text for name, text in request.formula.items()}
    assert not any(RESERVED.intersection(name.split(".")) for name in formulas)
    terminal = request.terminal or ()
    terminal = (terminal,) if isinstance(terminal, str) else tuple(terminal)
    names = sorted(formulas, key=lambda name: name in terminal)
    shares_table = not (isinstance(data, Mapping) and set(map(str, data)) == set(names))
    tables = (
        dict.fromkeys(names, as_table(data)) if shares_table else by_outcome("data", data, names)
    )
    designs = {
        name: build_design(formulas[name], tables[name], missing=missing, effects=effects)
        for name in names
    }
    first, *others = (own.clusters for own in designs.values())
    clusters = first.append(others).unique().sort_values()
    for name, own in designs.items():
        codes = clusters.get_indexer(own.clusters)[own.covariates.cluster]
        covariates = replace(own.covariates, cluster=codes)
        designs[name] = replace(own, covariates=covariates, clusters=clusters)
    transitions = request.transitions
    states = ended_by(names, terminal) if transitions is None else joined_by(names, transitions)
    subjects = {name: np.asarray(own.covariates.cluster) for name, own in designs.items()}
    recurrent = tuple(
        name
        for place, (name, own) in enumerate(designs.items())
        if not states.moves(place) and subjects_of(own).recurrent
    )
    notes = tuple(f"{name}: {note}" for name, own in designs.items() for note in own.notes)
    return JointDesign(designs, states, terminal, subjects, recurrent, shares_table, request, notes)
