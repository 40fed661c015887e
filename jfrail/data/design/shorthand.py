"""One formula that stands for several, by Competing() or terminal(), written out in full."""

import unicodedata
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from jfrail.core import limits
from jfrail.core.errors import DataError, FormulaError, choices
from jfrail.data.design import factors, status
from jfrail.data.design.columns import as_labels, locate, name_rows
from jfrail.data.design.constants import constant
from jfrail.data.design.evaluate import Evaluator
from jfrail.data.design.formula import formula_tree, read_formula
from jfrail.data.design.functions import bind, check_expression, needed_columns, resolve
from jfrail.data.design.request import Request, check_names, distinct_names
from jfrail.data.design.response import read_response
from jfrail.data.design.syntax import Node, column_node, parse, sides, without_calls


class Written(NamedTuple):
    formulas: dict[str, str]
    ends: tuple[str, ...]
    """The outcomes that end the others."""
    terminal: tuple[str, ...]
    """Those of them that were declared terminal, as opposed to competing."""
    notes: tuple[str, ...] = ()


class Causes(NamedTuple):
    """The arguments of Competing()."""

    times: tuple[Node, ...]
    cause: Node
    censored: Node


def is_shorthand(formula: Any) -> bool:
    if not isinstance(formula, str) or not ("Competing" in formula or "terminal" in formula):
        return False
    left, right = formula_tree(formula).arguments
    return left.calls("Competing") or any(x.calls("terminal") for x in _addends(right))


def written_out(formula: str, table: pd.DataFrame, subject: str | None, missing: str) -> Written:
    formula = unicodedata.normalize("NFC", formula)
    left, right = resolve(formula_tree(formula), set(map(str, table.columns))).arguments
    terms = [x for x in _addends(right) if x.calls("terminal")]
    if not left.calls("Competing"):
        return _with_terminal(formula, left, terms, table, subject)
    if terms:
        raise FormulaError(
            f"Every cause in {left.text} already ends the others. Make {terms[0].text} one more "
            "value of the cause, and leave the term out."
        )
    return _competing(_causes(left), sides(formula)[1], table, missing)


def causes_of(request: Request) -> Causes | None:
    if is_shorthand(request.formula):
        left = resolve(formula_tree(request.formula), ()).arguments[0]
        return _causes(left) if left.calls("Competing") else None
    return None


def censoring_code(request: Request, data: Evaluator) -> object:
    """What the cause of Competing() holds where there is no event; None for other outcomes."""
    causes = causes_of(request)
    return causes and _censored(causes, data).tolist()[0]


def learn_censoring(request: Request, data: Evaluator) -> None:
    """New rows may be censored, even if no fitted row was."""
    if (causes := causes_of(request)) and ("levels", causes.cause) in data.memory:
        levels, censored = data.memory["levels", causes.cause], _censored(causes, data)
        absent = censored[locate(levels, censored) < 0]
        data.memory["levels", causes.cause] = pd.Index([*levels, *factors.spell(absent)])


def check_known_causes(request: Request, names: list[str], data: Evaluator) -> None:
    """In new rows, a cause that the fit has not seen would pass for censoring."""
    if causes := causes_of(request):
        values, censored = data.series(causes.cause), factors.spell(_censored(causes, data))
        known = [*censored, *names]
        unseen = (locate(pd.Index(known).unique(), values) < 0) & values.notna().to_numpy()
        data.refuse(causes.cause, unseen, "is a cause that the fit lacks", choices("", known))


def _addends(node: Node) -> list[Node]:
    if node.calls("+"):
        return [x for part in node.arguments for x in _addends(part)]
    is_difference = node.calls("-") and len(node.arguments) == 2
    return _addends(node.arguments[0]) if is_difference else [node]


def _causes(call: Node) -> Causes:
    keys = {key for key, _ in call.keywords}
    given = len(call.children) - ("censored" in keys)
    # A third argument that names no column is the code for censoring.
    is_start_stop = given > 3 or (given == 3 and all(x.columns for x in call.arguments[2:]))
    times = ["start", "stop"] if is_start_stop else ["time"]
    bound = bind(call, f"{' '.join(times)} cause censored?")
    censored = bound.get("censored", parse("0"))
    if censored.columns:
        raise FormulaError(
            f"In {call.text}, censored is the value of the cause that marks no event. Put text in "
            f"quotes, as in censored='alive', and fill any empty cells of the cause with it."
        )
    check_expression(bound["cause"])
    return Causes(tuple(bound[name] for name in times), bound["cause"], censored)


def _censored(causes: Causes, data: Evaluator) -> pd.Series:
    return as_labels(pd.Series(np.atleast_1d(constant(causes.censored, data))))


def _competing(causes: Causes, right: str, table: pd.DataFrame, missing: str) -> Written:
    cause = causes.cause
    empty = Evaluator(table).gaps(needed_columns(cause))
    if empty.any() and missing == "raise":
        raise DataError(
            f"{cause.label!r} is missing in {name_rows(table.index, empty)}. If an empty cell "
            f"means no event, fill it with the value of censored={causes.censored.text}. Only if "
            "the outcome is unknown, pass missing='drop'."
        )
    data = Evaluator(table[~empty])
    distinct = data.series(cause).nunique()
    limits.check(limits.OUTCOMES, distinct - 1, f"With {cause.label!r} as the cause, the model")
    levels, used = factors.order(cause, data), data.levels(cause)[1]
    places = locate(levels, _censored(causes, data))
    values = levels.delete(places[places >= 0]).tolist()
    notes = list(_censoring_notes(causes, values, bool((places < 0).any())))
    for value in values:
        if value not in used:
            raise DataError(
                f"{cause.label!r} has the level {value!r}, but no row has that cause, so its "
                f"hazard cannot be estimated. Write factor({cause.text}) to drop unused levels."
            )
    times = ", ".join(x.text for x in causes.times)
    responses = [f"Surv({times}, {cause.enclosed} == {_literal(x, cause)})" for x in values]
    if len(values) < 2:
        remedy = f"For one, write {responses[0]}." if values else "Check how events are coded."
        raise DataError(
            f"Competing() needs two causes or more, and {cause.label!r} has {len(values)} besides "
            f"the censored rows. {remedy}"
        )
    spelled = (unicodedata.normalize("NFC", text) for text in factors.spell(values))
    names = distinct_names(repr(cause.label), spelled)
    check_names(names, f"Recode that value of {cause.label!r}.")
    formulas = {name: f"{x} ~ {right}" for name, x in zip(names, responses, strict=True)}
    return Written(formulas, tuple(names), (), tuple(notes))


def _censoring_notes(causes: Causes, values: list[Any], is_absent: bool) -> list[str]:
    name, given = causes.cause.label, causes.censored.text
    likely = [value for value in values if status.looks_censored(value)]
    if likely and is_absent:
        raise DataError(
            f"No row of {name!r} has the value of censored={given}, and {likely[0]!r} would be "
            f"fitted as a cause. If it marks no event, write censored={likely[0]!r}; if it is a "
            "cause, rename it."
        )
    if is_absent:
        return [
            f"No row of {name!r} has the value of censored={given}, so every row ends in an event, "
            f"of the causes {', '.join(factors.spell(values))}. If one of these marks no event, "
            "name it with censored=."
        ]
    return [
        f"{value!r} in {name!r} is fitted as a cause. If it marks no event, list it too, as in "
        f"censored=c({given}, {value!r})."
        for value in likely
    ]


def _literal(value: object, cause: Node) -> str:
    if not isinstance(value, str):
        return repr(value)
    if "'" in value and '"' in value:
        raise DataError(f"The cause {value} holds both kinds of quote. Recode {cause.label!r}.")
    return f'"{value}"' if "'" in value else f"'{value}'"


def _with_terminal(
    formula: str, left: Node, terms: list[Node], table: pd.DataFrame, subject: str | None
) -> Written:
    kind, (*times, event), _ = read_response(left)
    deaths = [bind(term, "event")["event"] for term in terms]
    if kind == "interval":
        raise FormulaError(
            f"{left.text} does not say when {deaths[0].text} happens. Give each outcome a formula "
            "in a dict, and name the one that ends the other with the terminal option."
        )
    response, right = sides(formula)
    right, span = without_calls(right, "terminal"), ", ".join(x.text for x in times)
    texts = [f"Surv({span}, {death.text}) ~ {right}" for death in deaths]
    # Entry is conditional on being alive, whatever recurrences came before.
    entry = read_formula(texts[0], table.columns, subject=subject)
    if entry.entry and kind == "right":
        response = f"Surv({entry.entry.text}, {span}, {event.text})"
    texts.insert(0, f"{response} ~ {without_calls(right, 'entry')}")
    marks = [event, *deaths]
    names = [x.columns[0] for x in marks if len(x.columns) == 1]
    if len(set(names)) < len(marks):
        both = {"event": texts[0], "death": texts[1]}
        raise FormulaError(
            "terminal() names each outcome after its event column, so each needs one column of "
            f"its own. Or name them yourself: pass {both} as the formula, with terminal='death'."
        )
    check_names(names, "Rename that column.")
    if "." in parse(right).columns:
        own = [*names, *(name for x in (entry.entry, entry.subject) if x for name in x.columns)]
        texts = [_less(text, own, table, subject) for text in texts]
    return Written(dict(zip(names, texts, strict=True)), tuple(names[1:]), tuple(names[1:]))


def _less(formula: str, names: list[str], table: pd.DataFrame, subject: str | None) -> str:
    """The dot does not stand for what belongs to another outcome."""
    terms = read_formula(formula, table.columns, subject=subject).terms
    unwanted = [x for x in map(column_node, dict.fromkeys(names)) if (x,) in terms]
    return " - ".join([formula, *(x.text for x in unwanted)])
