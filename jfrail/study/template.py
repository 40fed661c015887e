"""The model of a design, on made-up rows that only give its formulas their names and levels."""

import re
from collections.abc import Collection, Mapping
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from jfrail.core.errors import ModelError
from jfrail.core.parts import Scales
from jfrail.data.design import Design
from jfrail.data.design.formula import read_formula
from jfrail.data.design.joint import JointDesign
from jfrail.data.design.request import Request, by_outcome, check_names, terminal_outcomes
from jfrail.data.design.states import ONLY_OUTCOME, States, ended_by, joined_by
from jfrail.density.bound import Bound, BoundModel
from jfrail.density.effects.build import Levels as GroupLevels
from jfrail.density.joint import JointModel, check_loadings
from jfrail.density.model_parameters import normalised
from jfrail.frailty import Frailty
from jfrail.model.names import DEFAULT_FRAILTY, baselines_and_links, read_part
from jfrail.sampling.options import one_of
from jfrail.simulation.coding import RESERVED, template_of
from jfrail.simulation.distributions import Levels

_RESPONSES = {
    "single": "Surv(time, status)",
    "recurrent": "Surv(start, stop, status)",
    "gaps": "Gaps(start, stop, status)",
    "counts": "Counts(start, stop, count)",
    "interval": "Interval(left, right)",
}
_EXAMPLE = "outcome={'recurrence': 'recurrent', 'death': 'single'}"


class Outcomes(NamedTuple):
    """Of a design. An only outcome has the name ""."""

    kinds: dict[str, str]
    states: States = ONLY_OUTCOME
    terminal: tuple[str, ...] = ()
    transitions: Any = None

    @property
    def recurrent(self) -> tuple[str, ...]:
        pairs = enumerate(self.kinds.items())
        repeated = ("recurrent", "gaps", "counts")
        return tuple(x for k, (x, kind) in pairs if kind in repeated and not self.states.moves(k))

    @property
    def shares_table(self) -> bool:
        """Whether there are several, and all have the same times at risk."""
        if len(self.kinds) == 1 or self.transitions is not None:
            return False
        kinds = self.kinds.items()
        return all(x in self.terminal or kind in ("recurrent", "gaps") for x, kind in kinds)

    def response(self, name: str) -> str:
        kind = self.kinds[name]
        is_split = self.shares_table and set(self.kinds.values()) != {"single"}
        starts_late = kind == "single" and (is_split or self.transitions is not None)
        return _RESPONSES["recurrent" if starts_late else kind]


def read_outcomes(outcome: Any, terminal: Any, transitions: Any) -> Outcomes:
    if terminal is not None and transitions is not None:
        raise ModelError("Give terminal or transitions, not both.")
    if not isinstance(outcome, Mapping):
        if terminal is not None:
            raise ModelError(f"terminal names one of several outcomes, as in {_EXAMPLE}.")
        if transitions is None:
            return Outcomes({"": one_of("outcome", outcome, tuple(_RESPONSES))})
        joined_by(
            list(map(str, transitions)) if isinstance(transitions, Mapping) else [], transitions
        )
        outcome = dict.fromkeys(transitions, outcome)
    if len(names := list(map(str, outcome))) < 2:
        raise ModelError(f"Several outcomes are two or more, as in {_EXAMPLE}.")
    check_names(names, "Give it another name.")
    ends, given = terminal_outcomes(terminal, names), by_outcome("outcome", outcome, names)
    names.sort(key=lambda name: name in ends)
    states = ended_by(names, ends) if transitions is None else joined_by(names, transitions)
    kinds = {name: one_of(f"outcome {name!r}", given[name], tuple(_RESPONSES)) for name in names}
    for name in (names[place] for place in states.moving):
        if kinds[name] not in ("single", "gaps"):
            raise ModelError(
                f"{name!r} ends other outcomes, so it happens once and at a known time. Make it "
                f"'single' or, for a clock that starts on entering its state, 'gaps'."
            )
    return Outcomes(kinds, states, ends, transitions)


def _terms(formula: Any, laws: Mapping[str, Any], strata: str | None) -> list[str]:
    if strata is not None and not isinstance(laws.get(str(strata)), np.ndarray | Levels):
        raise ModelError(f"strata={strata!r} must name a covariate that is a list of values.")
    terms = [f"strata({name})" if name == strata else name for name in laws]
    if formula is not None:
        right = formula.strip().removeprefix("~").strip() if isinstance(formula, str) else ""
        if not right or re.search(r"~|\b(cluster|entry|terminal)\s*\(", right):
            raise ModelError(
                "formula is the covariates' terms alone, such as 'treated * age + factor(stage)'; "
                f"the design adds the outcome, cluster() and entry(). Got {formula!r}."
            )
        terms = [right] + [f"strata({strata})"] * (strata is not None)
    return terms


def _whole_formulas(
    outcomes: Outcomes,
    terms: Mapping[str, list[str]],
    entry: bool,
    frailty: Any,
    effects: Collection[str],
) -> tuple[dict[str, str], Frailty]:
    """And the frailty. As in a fit, normal effects come with none unless it is asked for."""

    def joined(*cluster: str) -> dict[str, str]:
        found = {}
        for name, source in zip(outcomes.kinds, outcomes.states.source, strict=True):
            response = outcomes.response(name)
            term = "entry(entry, subject)" if "start" in response else "entry(entry)"
            entries = [term] * (entry and source == 0)
            found[name] = f"{response} ~ {' + '.join([*terms[name], *cluster, *entries]) or 1}"
        return found

    whole, part = joined("cluster(id)"), read_part("frailty", frailty)
    has_groups = any("|" in text and read_formula(text).groups for text in whole.values())
    if not has_groups or not (frailty is DEFAULT_FRAILTY or part.is_constant):
        return whole, part
    lones = [read_formula(text).cluster for text in joined().values() if "|" in text]
    if not effects and all(lones) and (lone := lones[0]):
        raise ModelError(
            f"A fit reads a lone (1 | {lone.text}) as the frailty. For normal effects, pass "
            f"effects={{{lone.label!r}: 'normal'}} here and to the fit. For a frailty in each "
            "cluster, leave the term out."
        )
    return joined(), read_part("frailty", None)


def template_design(
    outcomes: Outcomes,
    laws: Mapping[str, Any],
    formula: Any,
    strata: str | None,
    entry: bool,
    frailty: Any,
    effects: Collection[str],
) -> tuple[Design | JointDesign, Frailty]:
    names = list(outcomes.kinds)
    given = {"": formula} if names == [""] else by_outcome("formula", formula, names)
    terms = {name: _terms(given.get(name), laws, strata) for name in names}
    whole, family = _whole_formulas(outcomes, terms, entry, frailty, effects)
    if names == [""]:
        return template_of(whole[""], laws, formula is None, tuple(effects)), family

    designs = {}
    for name, text in whole.items():
        groups = [own.name for own in read_formula(text, bars_are_normal=True).groups]
        designs[name] = template_of(text, laws, given.get(name) is None, tuple(groups))
        if outcomes.shares_table:
            if not name.isidentifier() or name in (*RESERVED, *laws):
                raise ModelError(
                    f"An outcome cannot be called {name!r}, since that names its column of events. "
                    "Use letters, digits and underscores, and none of the names "
                    f"{', '.join([*RESERVED, *laws])}."
                )
            designs[name] = replace(designs[name], formula=text.replace("status", name, 1))
    for group in set(effects) - {x.name for own in designs.values() for x in own.groupings}:
        raise ModelError(f"effects names {group!r}, which stands after a bar in no formula.")
    texts = {name: own.formula for name, own in designs.items()}
    request = Request(texts, outcomes.terminal or None, outcomes.transitions, "subject")
    states, terminal, recurrent = outcomes.states, outcomes.terminal, outcomes.recurrent
    shares = outcomes.shares_table
    return JointDesign(designs, states, terminal, {}, recurrent, shares, request, ()), family


def template_model(
    design: Design | JointDesign,
    frailty: Frailty,
    baseline: Any,
    link: Any,
    structures: Mapping[str, Any],
    end: float,
    loadings: Mapping[str, Any],
) -> Bound:
    """With scales of 1, so that no data are needed. `end` is that of the study."""
    baselines, links = baselines_and_links(design, baseline, link)
    if not np.isfinite(end) and not all(own.is_normalised for own in links.values()):
        raise ModelError("constraint='truncate' needs an end to the study: give censoring a time.")
    one, alone = np.ones(()), {}
    scales = Scales(one, one, np.asarray(end if np.isfinite(end) else 1.0), one, one)
    for name, own in design.outcomes.items():
        width, parts = len(own.coef_names), (frailty, baselines[name], links[name])
        bound = BoundModel(own, *parts, {}, scales, np.zeros(width), np.ones(width))
        # Building this is what refuses a combination of parts, or knots that need data.
        _ = bound.likelihood
        alone[name] = replace(bound, levels=GroupLevels(structures))
    if isinstance(design, Design):
        return alone[""]
    check_loadings(model := JointModel(design, frailty, normalised(loadings), alone))
    return model


def loadings_in(params: Any, frailty: Any) -> tuple[Any, dict[str, Any]]:
    """The parameters, and priors that fix their loadings, so that any outcome can have any.

    With no frailty a loading has nothing to act on, and is dropped.
    """
    if not isinstance(params, Mapping):
        return params, {}
    loadings = {key: x for key, x in params.items() if str(key).endswith(".loading")}
    if read_part("frailty", frailty).is_constant:
        return {key: x for key, x in params.items() if key not in loadings}, {}
    return params, loadings


def with_formulas(tables: Any, design: Design | JointDesign) -> Any:
    """Each table's `attrs` gains what fits it."""
    if isinstance(tables, pd.DataFrame):
        tables.attrs["formula"] = design.request.formula
    else:
        for name, table in tables.items():
            table.attrs["formula"] = design.outcomes[name].formula
    return tables
