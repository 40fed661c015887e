"""From what the user wrote, and its tables, to the design of one outcome or of several."""

from collections.abc import Mapping
from dataclasses import replace
from typing import Any

from jfrail.core.errors import DataError, FormulaError, ModelError
from jfrail.data.design.agreement import read_formulas, with_shared_levels
from jfrail.data.design.build import Design, build_design, coded
from jfrail.data.design.coverage import recurs
from jfrail.data.design.formula import Formula
from jfrail.data.design.joint import JointDesign
from jfrail.data.design.records import about
from jfrail.data.design.request import (
    Request,
    check_names,
    distinct_names,
    holds_tables,
    tables_by_outcome,
    terminal_outcomes,
)
from jfrail.data.design.shorthand import Written, is_shorthand, learn_censoring, written_out
from jfrail.data.design.states import States, ended_by, joined_by
from jfrail.data.design.timelines import read_timelines
from jfrail.data.tables import as_table


def read_design(
    request: Request, data: Any, missing: str = "raise", effects: tuple[str, ...] = ()
) -> Design | JointDesign:
    """The design of one outcome or of several, whichever the request describes."""
    if isinstance(request.formula, Mapping):
        written = _from_dict(request)
    else:
        _check_single(request, data)
        data, subject = as_table(data), request.subject
        if not is_shorthand(request.formula):
            return build_design(
                request.formula, data, missing=missing, effects=effects, subject=subject
            )
        written = written_out(request.formula, data, subject, missing)
    return _joint(request, written, data, missing, effects)


def _check_single(request: Request, data: Any) -> None:
    example = "as in {'relapse': 'Surv(...) ~ x', 'death': 'Surv(...) ~ x'}"
    if request.terminal is not None:
        raise ModelError(
            f"The terminal option names an outcome in a dict of formulas, {example}. With one "
            "formula, leave the option out, and add a term such as terminal(death)."
        )
    if request.transitions is not None:
        raise ModelError(f"transitions needs a dict with a formula for each of them, {example}.")
    if holds_tables(data) and not all(isinstance(x, str | Mapping) for x in data.values()):
        raise DataError(
            f"A dict of tables needs a dict of formulas with the same keys, {example}. One "
            "formula takes one table."
        )


def _from_dict(request: Request) -> Written:
    names = distinct_names("The dict of formulas", request.formula)
    if len(names) < 2:
        raise ModelError(
            f"A dict of formulas needs two outcomes or more, and this has {len(names)}. For one "
            "outcome, give its formula as text."
        )
    check_names(names, "Give it another key.")
    if request.terminal is not None and request.transitions is not None:
        raise ModelError(
            "Give terminal or transitions, not both. With transitions, a state that has no way "
            "out already ends follow-up, and a prior such as {'death.loading': 'Normal(0, 2)'} "
            "frees a loading."
        )
    terminal = terminal_outcomes(request.terminal, names)
    return Written(dict(zip(names, request.formula.values(), strict=True)), terminal, terminal)


def _joint(
    request: Request, written: Written, data: Any, missing: str, effects: tuple[str, ...]
) -> JointDesign:
    names = sorted(written.formulas, key=lambda name: name in written.ends)
    texts = {name: written.formulas[name] for name in names}
    if request.transitions is None:
        states = ended_by(names, written.ends)
    else:
        states = joined_by(names, request.transitions)
    tables, shares_table = tables_by_outcome("data", data, names), not holds_tables(data)
    if lacking := [name for name in names if name not in tables]:
        raise ModelError(
            f"data lacks {lacking[0]!r}. Give a table for every outcome, or one table for all."
        )
    formulas = read_formulas(texts, tables, effects, request.subject)
    _check_forms(formulas, states, shares_table)
    records, notes = read_timelines(formulas, tables, states, shares_table, missing)
    designs = {}
    for name, own in records.items():
        learn_censoring(request, own.data)
        with about(name):
            design = coded(texts[name], own.parsed, own.data, list(own.dropped), own)
        designs[name] = replace(design, subject_name=request.subject)
    return JointDesign(
        outcomes=with_shared_levels(designs),
        states=states,
        terminal=written.terminal,
        subjects={name: own.subject for name, own in records.items()},
        recurrent=tuple(name for name, own in records.items() if not own.moves and recurs(own)),
        shares_table=shares_table,
        request=_plain(request, written),
        notes=(*written.notes, *_notes_of(designs), *notes),
    )


def _check_forms(formulas: Mapping[str, Formula], states: States, shares_table: bool) -> None:
    for place, (name, own) in enumerate(formulas.items()):
        source = states.source[place]
        with about(name):
            if states.moves(place) and own.kind in ("interval", "counts"):
                raise FormulaError(
                    "An outcome that ends others needs the time of its event, which an interval "
                    "or a count does not give. Write Surv(time, event) or Surv(start, stop, event)."
                )
            if own.entry and not states.is_initial(source):
                raise FormulaError(
                    f"entry() says that a subject had been at risk since time 0, and nobody is in "
                    f"the state {states.names[source]!r} from then. Leave it out of this formula, "
                    "and start the rows late: Surv(start, stop, event)."
                )
    if not shares_table and not any(own.cluster or own.groups for own in formulas.values()):
        raise FormulaError(
            "With a table for each outcome, the formulas must say which rows belong together. Add "
            "cluster(id) to each, with the column of ids. For no frailty, also pass frailty='none'."
        )


def _plain(request: Request, written: Written) -> Request:
    """A copy, with every name as text."""
    if not isinstance(request.formula, Mapping):
        return request
    pairs = request.transitions
    transitions = pairs and {str(name): tuple(map(str, pair)) for name, pair in pairs.items()}
    return Request(written.formulas, written.terminal or None, transitions, request.subject)


def _notes_of(designs: Mapping[str, Design]) -> list[str]:
    """What holds for every outcome is said once."""
    notes = (
        note if all(note in other.notes for other in designs.values()) else f"{name}: {note}"
        for name, own in designs.items()
        for note in own.notes
    )
    return list(dict.fromkeys(notes))
