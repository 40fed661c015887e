"""Sums, products and nestings of variables, multiplied out into terms."""

from jfrail.core import limits
from jfrail.core.errors import FormulaError
from jfrail.data.design.advice import SPECIALS
from jfrail.data.design.functions import SUMMARIES
from jfrail.data.design.syntax import Node

FormulaTerm = tuple[Node, ...]
"""The variables that are multiplied together; a main effect has one."""

_BAR_ADVICE = " A slope that varies by group is (1 + x | g), and a logical or is I(a | b)."


def expand(node: Node) -> list[FormulaTerm]:
    """Wilkinson and Rogers's algebra. The intercept is the empty term."""
    if node.kind == "constant" and node.value in (0.0, 1.0):
        return [()]
    if node.calls("^"):
        return _power(node)
    # Before a list of values, %in% is a test; before a term, it nests.
    nests = node.calls("%in%") and not _is_list(node.arguments[1])
    if not node.calls("+", "-", "*", ":", "/") and not nests:
        if not node.columns and not node.calls(*SPECIALS):
            raise FormulaError(
                f"The term {node.text} uses no column. Write arithmetic inside I(), as in "
                "I(age / 10), and a column name with spaces in backticks."
            )
        return [(node,)]
    parts = [expand(argument) for argument in node.arguments]
    if node.calls("+"):
        return distinct([term for part in parts for term in part])
    if node.calls("-"):
        return _remove(parts[0] if len(parts) == 2 else [], parts[-1], node)
    left, right = parts
    if node.calls("/"):
        return distinct(left + _cross([_joined(left)], right))
    if nests:
        return distinct(_cross(left, [_joined(right)]))
    return distinct((left + right if node.calls("*") else []) + _cross(left, right))


def _is_list(node: Node) -> bool:
    return not node.columns or node.calls("c", "levels", *SUMMARIES)


def _joined(terms: list[FormulaTerm]) -> FormulaTerm:
    return tuple(dict.fromkeys(variable for term in terms for variable in term))


def _power(node: Node) -> list[FormulaTerm]:
    base, order = expand(node.arguments[0]), node.arguments[1]
    if len(base) < 2 or order.kind != "constant" or order.value not in range(1, 100):
        raise FormulaError(
            f"In a formula ^ crosses terms, as in (a + b + c)^2. For a power write I({node.text})."
        )
    limits.check(limits.INTERACTION_ORDER, int(order.value), f"An interaction in {node.text}")
    terms = base
    for _ in range(int(order.value) - 1):
        terms = distinct(terms + _cross(terms, base))
    return terms


def _remove(terms: list[FormulaTerm], unwanted: list[FormulaTerm], node: Node) -> list[FormulaTerm]:
    gone = {frozenset(term) for term in unwanted if term}
    if not gone <= {frozenset(term) for term in terms}:
        raise FormulaError(
            f"{node.text} removes a term that is not in the formula. Leave it out or, for a "
            "difference, write I(a - b). Put a column name with a hyphen in backticks."
        )
    return [term for term in terms if frozenset(term) not in gone]


def _cross(left: list[FormulaTerm], right: list[FormulaTerm]) -> list[FormulaTerm]:
    # Squaring a sum makes each pair twice.
    limits.check(limits.COEFFICIENTS, len(left) * len(right) // 2, "The formula")
    for term in left + right:
        if not term:
            raise FormulaError("A number cannot be part of an interaction. Use I(), as in I(1/x).")
        if term[0].calls(*SPECIALS) and not term[0].calls("strata"):
            raise FormulaError(
                f"{term[0].enclosed} cannot be part of an interaction. Add it with +."
                + (_BAR_ADVICE if term[0].calls("|") else "")
            )
    terms = [tuple(dict.fromkeys(first + second)) for first in left for second in right]
    limits.check(limits.INTERACTION_ORDER, max(map(len, terms), default=0), "An interaction")
    return terms


def distinct(terms: list[FormulaTerm]) -> list[FormulaTerm]:
    first: dict[frozenset[Node], FormulaTerm] = {}
    for term in terms:
        first.setdefault(frozenset(term), term)
    limits.check(limits.COEFFICIENTS, len(first), "The formula")
    return list(first.values())
