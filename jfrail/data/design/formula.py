"""What a formula's tree means: the outcome, the covariate terms and the special terms."""

import functools
import unicodedata
from collections.abc import Iterable
from dataclasses import dataclass, replace

from jfrail.core.errors import FormulaError
from jfrail.data.design import bars, specials
from jfrail.data.design.advice import FRAILTIES, SPECIALS
from jfrail.data.design.algebra import FormulaTerm, distinct, expand
from jfrail.data.design.arrays import OutcomeKind
from jfrail.data.design.functions import bind, check_expression, resolve, used_columns
from jfrail.data.design.response import read_response
from jfrail.data.design.syntax import Node, column_node, parse

_EXAMPLE = "Surv(time, status) ~ age + cluster(id)"
_DOT = Node("name", ".")
_ALGEBRA = ("+", "-", "*", ":", "/", "^", "%in%")


@dataclass(frozen=True)
class Formula:
    kind: OutcomeKind
    response: tuple[Node, ...]
    terms: tuple[FormulaTerm, ...]
    strata: tuple[Node, ...]
    offsets: tuple[Node, ...]
    cluster: Node | None
    entry: Node | None
    subject: Node | None
    status: Node | None
    """What marks an observed event, in the outcomes of Surv()."""
    frailty: specials.NamedFrailty | None
    notes: tuple[str, ...]
    groups: tuple[bars.Group, ...] = ()
    """Those that have normal effects."""
    gaps: bool = False
    """Whether the outcome is Gaps(), whose clock restarts."""

    @functools.cached_property
    def variables(self) -> list[Node]:
        return list(dict.fromkeys(node for term in self.terms for node in term))

    @functools.cached_property
    def group_parts(self) -> list[Node]:
        """What labels the levels of the normal effects."""
        return list(dict.fromkeys(node for group in self.groups for node in group.parts))

    @functools.cached_property
    def labels(self) -> list[Node]:
        """The rest of the right-hand side, which new data may lack."""
        return list(filter(None, [self.cluster, *self.group_parts, self.entry, self.subject]))

    @functools.cached_property
    def predictors(self) -> list[Node]:
        """What a row's hazard depends on."""
        slopes = [node for group in self.groups for node in group.variables]
        return [*self.variables, *self.strata, *self.offsets, *slopes]

    @functools.cached_property
    def predictor_columns(self) -> list[str]:
        """The columns that new data must have."""
        return used_columns(*self.predictors)

    @functools.cached_property
    def right_columns(self) -> list[str]:
        return used_columns(*self.predictors, *self.labels)

    @functools.cached_property
    def columns(self) -> list[str]:
        return used_columns(*self.response, *self.predictors, *self.labels, summarised=True)


def read_formula(
    text: str,
    columns: Iterable[object] = (),
    effects: Iterable[str] = (),
    subject: str | None = None,
    *,
    bars_are_normal: bool = False,
) -> Formula:
    """The table's columns say what a dot stands for, and whether T and F are columns.

    `effects` names groups that are to have normal effects, which a lone (1 | g) otherwise has not.
    `bars_are_normal` does the same for any group. `subject` is the model's option.
    """
    names = tuple(unicodedata.normalize("NFC", str(name)) for name in columns)
    # What is not text is refused, and may not be hashable.
    read = _remembered if isinstance(text, str) else _read
    effects, named = tuple(effects), specials.read_subject(subject, names)
    return read(text, names, effects, named, bars_are_normal or bool(effects))


def _read(
    text: str,
    names: tuple[str, ...],
    effects: tuple[str, ...],
    named: Node | None,
    bars_are_normal: bool,
) -> Formula:
    left, right = resolve(formula_tree(text), set(names)).arguments
    kind, response, status = read_response(left)
    others = [column_node(name) for name in names if name not in left.columns]
    bars.check_enclosed(right)
    terms = [term for term in expand(_spell_out(right, others)) if term]
    special = list(dict.fromkeys(x for term in terms for x in term if x.calls(*SPECIALS)))
    entry, subject = specials.read_entry([node for node in special if node.calls("entry")])
    if named and subject and subject != named:
        raise FormulaError(
            f"entry() and the subject option name different subjects, {subject.text} and "
            f"{named.text}. Name the same column in both."
        )
    subject = subject or named
    shared, normal = bars.sort_terms([x for x in special if x.calls(*FRAILTIES)], bars_are_normal)
    cluster, frailty = specials.read_cluster(shared)
    groups = bars.read_groups(normal)
    bars.check_named(effects, groups, cluster)
    strata = tuple(
        x for node in special if node.calls("strata") for x in specials.read_strata(node)
    )
    terms = distinct(
        [
            tuple(dict.fromkeys(specials.strata_factor(x) if x in special else x for x in term))
            for term in terms
            if not set(term) <= set(special)
        ]
    )
    notes = []
    if "." in right.columns:
        terms = [term for term in terms if term not in [(x,) for x in (*strata, entry, subject)]]
        roles = {name: "a group" for group in groups for x in group.parts for name in x.columns}
        roles |= dict.fromkeys(cluster.columns if cluster else [], "the cluster")
        for node in others:
            if (node,) in terms and (role := roles.get(node.label)):
                notes.append(
                    f"The dot makes {node.label!r} a covariate as well as {role}, as in R. "
                    f"Write . - {node.text} to leave it out."
                )
    offsets = tuple(bind(node, "x")["x"] for node in special if node.calls("offset"))
    formula = Formula(
        kind=kind,
        response=response,
        terms=tuple(terms),
        strata=strata,
        offsets=offsets,
        cluster=cluster,
        entry=entry,
        subject=subject,
        status=status,
        frailty=frailty,
        notes=tuple(notes),
        groups=groups,
        gaps=left.calls("Gaps"),
    )
    for node in [*response, *formula.predictors, *formula.labels]:
        check_expression(node)
    for name in {"NA", "NaN", "NULL"}.intersection(formula.columns).difference(names):
        raise FormulaError(
            f"A formula cannot use {name}. Test for a missing value with is.na(x), mark an open "
            "end of an interval with 0 or Inf, and leave unwanted rows out of the data."
        )
    if entry and not subject and kind in ("start_stop", "counts"):
        raise FormulaError(
            "With start-stop rows, entry() must know which rows are one subject's: "
            f"write entry({entry.text}, subject)."
        )
    return formula


_remembered = functools.lru_cache(maxsize=32)(_read)


def formula_tree(text: str) -> Node:
    if not isinstance(text, str):
        raise FormulaError(
            f"The formula must be text such as {_EXAMPLE!r}, not a {type(text).__name__}."
        )
    tree = parse(text)
    if tree.calls("~"):
        return tree
    for inner in tree.children:
        if inner.calls("~"):
            raise FormulaError(
                f"Give the formula alone, and the data and options as arguments: {inner.text}"
            )
    raise FormulaError(f"A formula has an outcome, a ~ and terms, as in {_EXAMPLE!r}.")


def _spell_out(node: Node, others: list[Node]) -> Node:
    """Fill in the dot, and tell || from | where they make a term and not a logical or."""
    if node.calls("|"):
        return bars.marked(node)
    if node == _DOT:
        return Node("call", "+", tuple(others), text=".")
    if node.calls(*_ALGEBRA):
        return replace(node, arguments=tuple(_spell_out(x, others) for x in node.arguments))
    return node
