"""What a formula's tree means: the outcome, the covariate terms and the special terms."""

from dataclasses import dataclass

from jfrail import limits
from jfrail.design.arrays import OutcomeKind
from jfrail.design.functions import bind, check_expression
from jfrail.design.syntax import Node, columns_of, parse
from jfrail.errors import FormulaError

Term = tuple[Node, ...]
"""The variables that are multiplied together; a main effect has one."""

_EXAMPLE = "Surv(time, status) ~ age + cluster(id)"
_OUTCOMES: dict[tuple[str, int], tuple[OutcomeKind, str]] = {
    ("Surv", 2): ("right", "time event"),
    ("Surv", 3): ("start_stop", "time time2 event"),
    ("Interval", 2): ("interval", "left right"),
    ("Counts", 3): ("counts", "start stop n"),
}
_SPECIALS = ("cluster", "frailty", "|", "strata", "offset", "entry")


@dataclass(frozen=True)
class Formula:
    kind: OutcomeKind
    response: tuple[Node, ...]
    terms: tuple[Term, ...]
    strata: tuple[Node, ...]
    offsets: tuple[Node, ...]
    cluster: Node | None
    entry: Node | None
    subject: Node | None

    @property
    def variables(self) -> list[Node]:
        return list(dict.fromkeys(node for term in self.terms for node in term))

    @property
    def predictor_columns(self) -> list[str]:
        """The columns that new data must have."""
        return columns_of(*self.variables, *self.strata, *self.offsets)

    @property
    def right_columns(self) -> list[str]:
        special = columns_of(self.cluster, self.entry, self.subject)
        return list(dict.fromkeys(self.predictor_columns + special))

    @property
    def columns(self) -> list[str]:
        return list(dict.fromkeys(columns_of(*self.response) + self.right_columns))


def read_formula(text: str) -> Formula:
    if not isinstance(text, str):
        raise FormulaError(
            f"The formula must be text such as {_EXAMPLE!r}, not a {type(text).__name__}."
        )
    tree = parse(text)
    if not tree.calls("~"):
        raise FormulaError(f"A formula has an outcome, a ~ and terms, as in {_EXAMPLE!r}.")
    kind, response = _response(tree.arguments[0])
    terms = [term for term in _expand(tree.arguments[1]) if term]
    special = [term[0] for term in terms if term[0].calls(*_SPECIALS)]
    entry, subject = _entry([node for node in special if node.calls("entry")])
    formula = Formula(
        kind=kind,
        response=response,
        terms=tuple(term for term in terms if term[0] not in special),
        strata=tuple(x for node in special if node.calls("strata") for x in _strata(node)),
        offsets=tuple(bind(node, "x")["x"] for node in special if node.calls("offset")),
        cluster=_cluster([node for node in special if node.calls("cluster", "frailty", "|")]),
        entry=entry,
        subject=subject,
    )
    nodes = [*response, *formula.variables, *formula.strata, *formula.offsets]
    for node in filter(None, [*nodes, formula.cluster, entry, subject]):
        check_expression(node)
    if entry and not subject and kind in ("start_stop", "counts"):
        raise FormulaError(
            "With start-stop rows, entry() must know which rows are one subject's: "
            f"write entry({entry.text}, subject)."
        )
    return formula


def _response(node: Node) -> tuple[OutcomeKind, tuple[Node, ...]]:
    form = (str(node.value), len(node.arguments) + len(node.keywords))
    if node.kind != "call" or form not in _OUTCOMES or "type" in dict(node.keywords):
        raise FormulaError(
            f"The outcome {node.text} must be Surv(time, event), Surv(start, stop, event), "
            "Interval(left, right) or Counts(start, stop, n)."
        )
    kind, names = _OUTCOMES[form]
    bound = bind(node, names)
    return kind, tuple(bound[name] for name in names.split())


def _cluster(nodes: list[Node]) -> Node | None:
    if not nodes:
        return None
    if len(nodes) > 1:
        raise FormulaError(
            f"The formula has more than one frailty term ({nodes[0].text} and {nodes[1].text}). "
            "A model has one shared frailty: keep one, and make the other a covariate or strata()."
        )
    node = nodes[0]
    if not node.calls("|"):
        if len(node.arguments) != 1 or node.keywords:
            raise FormulaError(
                f"{node.text} must name one column and nothing else, as in cluster(id). "
                "The frailty option chooses the distribution."
            )
        group = node.arguments[0]
    elif node.arguments[0] == Node("constant", 1.0):
        group = node.arguments[1]
    else:
        raise FormulaError(
            f"({node.text}) asks for a random slope, and only a shared frailty can be fitted. "
            "Write (1 | id), with its parentheses, or cluster(id). For a logical or, use I(a | b)."
        )
    if group.calls("/", ":", "+", "*") or not group.columns:
        raise FormulaError(
            f"{node.text} must name one column: nested and crossed frailties cannot be fitted."
        )
    return group


def _strata(node: Node) -> tuple[Node, ...]:
    if node.keywords or not node.arguments or any(x.calls("+", "*") for x in node.arguments):
        raise FormulaError(f"{node.text} must list columns, as in strata(sex, centre).")
    return node.arguments


def _entry(nodes: list[Node]) -> tuple[Node | None, Node | None]:
    if len(nodes) > 1:
        raise FormulaError("The formula has more than one entry() term. Keep one.")
    bound = bind(nodes[0], "t subject?") if nodes else {}
    return bound.get("t"), bound.get("subject")


def _expand(node: Node) -> list[Term]:
    """Wilkinson and Rogers's algebra. The intercept is the empty term."""
    if node.kind == "constant" and node.value in (0.0, 1.0):
        return [()]
    if node == Node("name", "."):
        raise FormulaError("A dot cannot stand for the other columns: name each covariate.")
    if node.calls("^"):
        return _power(node)
    if not node.calls("+", "-", "*", ":", "/"):
        if not node.columns and not node.calls(*_SPECIALS):
            raise FormulaError(
                f"The term {node.text} uses no column. Write arithmetic inside I(), as in "
                "I(age / 10), and a column name with spaces in backticks."
            )
        return [(node,)]
    parts = [_expand(argument) for argument in node.arguments]
    if node.calls("+"):
        return _distinct([term for part in parts for term in part])
    if node.calls("-"):
        return _remove(parts[0] if len(parts) == 2 else [], parts[-1], node)
    left, right = parts
    if node.calls("/"):
        outer = tuple(dict.fromkeys(variable for term in left for variable in term))
        return _distinct(left + _cross([outer], right))
    return _distinct((left + right if node.calls("*") else []) + _cross(left, right))


def _power(node: Node) -> list[Term]:
    base, order = _expand(node.arguments[0]), node.arguments[1]
    if len(base) < 2 or order.kind != "constant" or order.value not in range(1, 100):
        raise FormulaError(
            f"In a formula ^ crosses terms, as in (a + b + c)^2. For a power write I({node.text})."
        )
    limits.check(limits.INTERACTION_ORDER, int(order.value), f"An interaction in {node.text}")
    terms = base
    for _ in range(int(order.value) - 1):
        terms = _distinct(terms + _cross(terms, base))
    return terms


def _remove(terms: list[Term], unwanted: list[Term], node: Node) -> list[Term]:
    gone = {frozenset(term) for term in unwanted if term}
    if not gone <= {frozenset(term) for term in terms}:
        raise FormulaError(
            f"{node.text} removes a term that is not in the formula. For a difference write "
            "I(a - b), and put a column name with a hyphen in backticks."
        )
    return [term for term in terms if frozenset(term) not in gone]


def _cross(left: list[Term], right: list[Term]) -> list[Term]:
    # Squaring a sum makes each pair twice.
    limits.check(limits.COEFFICIENTS, len(left) * len(right) // 2, "The formula")
    for term in left + right:
        if not term:
            raise FormulaError("A number cannot be part of an interaction. Use I(), as in I(1/x).")
        if term[0].calls(*_SPECIALS):
            raise FormulaError(f"{term[0].text} cannot be part of an interaction. Add it with +.")
    terms = [tuple(dict.fromkeys(first + second)) for first in left for second in right]
    limits.check(limits.INTERACTION_ORDER, max(map(len, terms), default=0), "An interaction")
    return terms


def _distinct(terms: list[Term]) -> list[Term]:
    first: dict[frozenset[Node], Term] = {}
    for term in terms:
        first.setdefault(frozenset(term), term)
    limits.check(limits.COEFFICIENTS, len(first), "The formula")
    return list(first.values())
