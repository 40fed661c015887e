"""A study's model of one replicate. What it leaves out is the scenario's."""

from collections.abc import Callable, Mapping
from typing import Any, TypeAlias

import pandas as pd

from jfrail.core.errors import ModelError, choices
from jfrail.data.design import Design, build_design
from jfrail.data.design.build import design_of
from jfrail.data.design.formula import formula_tree, read_formula
from jfrail.data.design.joint import JointDesign, Request
from jfrail.data.design.request import by_outcome
from jfrail.data.design.several import read_design
from jfrail.data.design.shorthand import is_shorthand
from jfrail.density.bound import Bound
from jfrail.density.joint import LOADING, bound_to
from jfrail.model import names
from jfrail.study.levels import inherited
from jfrail.study.matching import Matches
from jfrail.study.stack import with_spare_room

Tables: TypeAlias = pd.DataFrame | Mapping[str, pd.DataFrame]
"""One replicate: a table, or one for each outcome."""

_UNNAMED = {"baseline": "weibull", "link": "log"}


def has_several(formula: Any) -> bool:
    return isinstance(formula, Mapping) or is_shorthand(formula)


def needs_subjects(formula: Any) -> bool:
    """Whether a fit, and not only a simulation, must know which rows are one subject's."""
    return has_several(formula) or (
        isinstance(formula, str) and formula_tree(formula).arguments[0].calls("Gaps")
    )


def of_outcome(outcome: Any, among: Mapping[str, Any]) -> Any:
    if not isinstance(outcome, str) or outcome not in among:
        raise ModelError(f"The scenario has no outcome {outcome!r}. {choices(str(outcome), among)}")
    return among[outcome]


def request_of(model: Mapping[str, Any], defaults: Mapping[str, Any]) -> Request:
    """Outcomes that keep their names keep their roles, unless the model gives others."""
    given: Request = defaults.get("request", Request(None))
    formula, roles = model.get("formula", given.formula), (given.terminal, given.transitions)
    if "outcome" in model and defaults:
        alone = of_outcome(model["outcome"], defaults["formulas"])
        formula, roles = model.get("formula", alone), (None, None)
    if "terminal" in model or "transitions" in model:
        roles = model.get("terminal"), model.get("transitions")
    elif "formula" in model:
        own = list(formula) if isinstance(formula, Mapping) else []
        terminal = [name for name in defaults.get("terminal", ()) if name in own]
        transitions = {k: x for k, x in (given.transitions or {}).items() if k in own}
        roles = (None, transitions) if transitions else (terminal or None, None)
    subject = defaults.get("subject") if needs_subjects(formula) else None
    return Request(formula, *roles, model.get("subject", subject))


def _data(model: Mapping[str, Any], formula: Any, tables: Tables) -> Tables:
    if "outcome" in model and has_several(formula):
        raise ModelError("outcome chooses one outcome to fit alone, but the formula has several.")
    if not isinstance(tables, Mapping):
        return tables
    if isinstance(formula, Mapping):
        return {name: of_outcome(name, tables) for name in formula}
    if "outcome" not in model:
        raise ModelError(
            f"The scenario has a table for each of {', '.join(tables)}. Say which one the formula "
            f"is for, as with outcome = {next(iter(tables))!r}."
        )
    return of_outcome(model["outcome"], tables)


def _structures(
    model: Mapping[str, Any], defaults: Mapping[str, Any], formula: Any, data: Tables
) -> dict[str, Any]:
    """The scenario's for the groups that the model's formula has, and then the model's own."""
    effects = defaults.get("effects", {})
    if effects and ("formula" in model or "outcome" in model):
        texts = formula.values() if isinstance(formula, Mapping) else [formula]
        columns = (next(iter(data.values())) if isinstance(data, Mapping) else data).columns
        # As in any fit, a lone (1 | g) is the frailty of a model that names one.
        names_one = "frailty" in model and not model["frailty"].is_constant
        effects = {
            group: structure
            for text in texts
            if not names_one or read_formula(text, columns).groups
            for group, structure in inherited(effects, text, columns).items()
        }
    return {**effects, **model.get("effects", {})}


def _parts(
    role: str, model: Mapping[str, Any], defaults: Mapping[str, Any], matches: Matches, design: Any
) -> dict[str, Any]:
    """For each outcome: the model's own, or that of the same outcome in the scenario."""
    outcomes, given, theirs = list(design.outcomes), model.get(role, {}), defaults.get(role, {})
    if outcomes == [""] and isinstance(given, Mapping) and given:
        raise ModelError(f"The model has one outcome, so its {role} is not a table of several.")
    own, unnamed = by_outcome(role, given, outcomes), names.read_part(role, _UNNAMED[role])
    inherits = {name: theirs.get(match.outcome, unnamed) for name, match in matches.items()}
    return {name: (inherits | own).get(name, unnamed) for name in outcomes}


def bound_model(
    model: Mapping[str, Any],
    tables: Tables,
    defaults: Mapping[str, Any],
    edition: int,
    match: Callable[[Design | JointDesign], Matches],
    is_simulated: bool = False,
) -> Bound:
    """A frailty that the model's own formula names comes before the default."""
    request, priors = request_of(model, defaults), model.get("priors")
    data = _data(model, request.formula, tables)
    effects = _structures(model, defaults, request.formula, data)
    design: Design | JointDesign
    if request.terminal is request.transitions is None and not has_several(request.formula):
        assert not isinstance(data, Mapping)
        read = design_of if is_simulated else build_design
        design = read(request.formula, data, effects=tuple(effects), subject=request.subject)
    else:
        design = read_design(request, data, effects=tuple(effects))

    frailty = model.get("frailty", defaults.get("frailty"))
    formulas = [own.parsed for own in design.outcomes.values()]
    has_cluster = formulas[0].cluster is not None
    # A cluster() that the model adds to normal effects must not be left without a frailty.
    is_added = has_cluster and "frailty" not in model and defaults.get("lacks_cluster")
    is_named = "formula" in model and any(own.frailty for own in formulas)
    if frailty is None or is_added or is_named or (design.groupings and not has_cluster):
        named = model.get("frailty", names.DEFAULT_FRAILTY)
        frailty, priors = names.frailty_and_priors(design, named, priors)

    matches = match(design)
    if isinstance(design, JointDesign) and not frailty.is_constant:
        # The true model estimates what the scenario sets, even if a fit would not by default.
        free = [
            f"{name}.loading"
            for name in list(design.outcomes)[1:]
            if name in matches and matches[name].outcome in defaults.get("loaded", ())
            if name not in design.terminal
        ]
        priors = dict.fromkeys(free, LOADING) | dict(priors or {})
    baselines, links = (_parts(role, model, defaults, matches, design) for role in _UNNAMED)
    bound = bound_to(design, frailty, baselines, links, priors, edition, effects)
    # A free loading is slow to compile, and spare room costs it next to nothing.
    is_loaded = any(hazard.fixed_loading is None for hazard in bound.hazards)
    recurs = isinstance(design, JointDesign) and design.recurrent
    return with_spare_room(bound) if is_loaded and recurs else bound
