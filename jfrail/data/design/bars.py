"""Terms with a bar, such as (1 + x | a/b), read as lme4 reads them."""

from collections.abc import Collection
from dataclasses import replace
from typing import NamedTuple

from jfrail.core import limits
from jfrail.core.errors import FormulaError, ModelError, choices
from jfrail.data.design.advice import SPECIALS
from jfrail.data.design.algebra import FormulaTerm, expand
from jfrail.data.design.functions import LOGIC, MATCHES, ORDERINGS
from jfrail.data.design.syntax import Node

_ONE = Node("constant", 1.0)


class Block(NamedTuple):
    """Terms whose effects are correlated."""

    intercept: bool
    terms: tuple[FormulaTerm, ...]
    bar: Node
    """The term of the formula that they come from."""

    @property
    def variables(self) -> list[Node]:
        return list(dict.fromkeys(node for term in self.terms for node in term))


class Group(NamedTuple):
    """All that the formula says of one grouping."""

    parts: tuple[Node, ...]
    """Each combination of their values is a level. The outermost comes first."""
    blocks: tuple[Block, ...]
    """One with an intercept comes first."""

    @property
    def name(self) -> str:
        return ":".join(part.label for part in self.parts)

    @property
    def text(self) -> str:
        """As a formula must have it."""
        return ":".join(part.text for part in self.parts)

    @property
    def variables(self) -> list[Node]:
        return list(dict.fromkeys(node for block in self.blocks for node in block.variables))


def marked(bar: Node) -> Node:
    """With a mark on a double bar, so that (x || g) and (x | g) are different terms."""
    is_double = bar.sign == "||" and bar.arguments[0] != _ONE
    return replace(bar, keywords=(("independent", _ONE),)) if is_double else bar


def check_enclosed(right: Node) -> None:
    """A bar binds so loosely that, without parentheses, it takes in the whole right-hand side."""
    if right.calls("|") and not right.in_parentheses and not _is_plain(right):
        raise FormulaError(
            f"In {right.text}, the bar lacks its parentheses. Put them round the term that varies "
            "by group, as in x + (1 | g), or x + (1 + x | g) for a random slope. For a logical "
            "or, write I(a | b)."
        )


def _is_plain(bar: Node) -> bool:
    """Whether it is an intercept for one grouping."""
    left, right = bar.arguments
    return left == _ONE and not right.calls("/", "+", "*")


def sort_terms(nodes: list[Node], bars_are_normal: bool) -> tuple[list[Node], list[Node]]:
    """The terms for the frailty, and those for normal effects. A lone (1 | id) is the frailty."""
    bars = [node for node in nodes if node.calls("|")]
    if len(nodes) == len(bars) == 1 and _is_plain(bars[0]) and not bars_are_normal:
        return bars, []
    return [node for node in nodes if not node.calls("|")], bars


def read_groups(bars: list[Node]) -> tuple[Group, ...]:
    groups: dict[frozenset[Node], Group] = {}
    for bar in bars:
        if bar.arguments[0] != _ONE and (bar.sign == "or" or bar.arguments[0].calls("|")):
            raise _not_a_group(bar)
        if "." in bar.columns:
            raise FormulaError(f"A dot cannot be used in ({bar.text}). Name the columns.")
        nested, blocks = _nested(bar.arguments[1], bar), _blocks(bar)
        for parts in nested:
            known = groups.get(frozenset(parts), Group(parts, ()))
            merged = sorted((*known.blocks, *blocks), key=lambda block: not block.intercept)
            groups[frozenset(parts)] = known._replace(blocks=tuple(merged))
    limits.check(limits.GROUPINGS, len(groups), "The formula")
    names = [group.name for group in groups.values()]
    for group in groups.values():
        _check_once(group)
        if names.count(group.name) > 1:
            raise FormulaError(f"Two groups are named {group.name!r}. Rename that column.")
    return tuple(groups.values())


def check_named(names: Collection[str], groups: tuple[Group, ...], cluster: Node | None) -> None:
    """Refuse a name that is no group of a term with a bar."""
    known = [group.name for group in groups]
    for name in names:
        if name in known:
            continue
        advice = choices(name, known) if known else f"Add a term such as (1 | {name})."
        if cluster and name == cluster.label:
            advice = (
                f"It is the cluster, which has the frailty. For normal effects, write "
                f"(1 | {cluster.text}) in place of that term. {advice if known else ''}"
            )
        raise ModelError(f"{name!r} is not a group with normal effects. {advice}".strip())


def _nested(node: Node, bar: Node) -> list[tuple[Node, ...]]:
    """The parts of each grouping: a/b stands for a and a:b."""
    if node.calls("/", ":"):
        outer, inner = (_nested(x, bar) for x in node.arguments)
        if node.calls("/"):
            found = outer + [outer[-1] + parts for parts in inner]
        else:
            found = [first + second for first in outer for second in inner]
        limits.check(limits.GROUPINGS, len(found), f"({bar.text})")
        return [tuple(dict.fromkeys(parts)) for parts in found]
    _check_not_special(node, bar)
    if node.calls("+", "*"):
        left = f"{bar.arguments[0].text} {bar.sign}"
        crossed = " + ".join(f"({left} {x.text})" for x in node.arguments)
        raise FormulaError(
            f"({bar.text}) has {node.value} after the bar. For crossed groups write {crossed}, "
            "for nested ones a/b, and for each pair of values a:b."
        )
    if not node.columns or node.calls("-", "^", *LOGIC, *MATCHES, *ORDERINGS):
        raise _not_a_group(bar)
    return [(node,)]


def _not_a_group(bar: Node) -> FormulaError:
    return FormulaError(
        f"({bar.text}) must have one bar, and after it a column that names the groups, as in "
        f"(1 + x | centre). For a logical or, write I({bar.text})."
    )


def _check_not_special(node: Node, bar: Node) -> None:
    if node.calls("|"):
        raise _not_a_group(bar)
    if node.calls(*SPECIALS):
        raise FormulaError(
            f"{node.text} cannot be inside ({bar.text}). Name plain columns there, or add "
            f"{node.text} to the other terms with +."
        )


def _blocks(bar: Node) -> list[Block]:
    left, right = bar.arguments
    terms = tuple(term for term in expand(left) if term)
    whole = Block(_has_intercept(left, True), terms, bar)
    for node in whole.variables:
        _check_not_special(node, bar)
    if not whole.intercept and not terms:
        raise FormulaError(
            f"({bar.text}) has no effects. Write (1 | {right.text}) for an intercept in each "
            "group, or leave the term out."
        )
    if bar.sign != "||":
        return [whole]
    return [Block(True, (), bar)] * whole.intercept + [Block(False, (x,), bar) for x in terms]


def _has_intercept(node: Node, so_far: bool, adding: bool = True) -> bool:
    """As in R, the last 0 or 1 decides, and to take one away is to add the other."""
    if node.kind == "constant":
        return (node == _ONE) == adding
    if node.calls("+", "-"):
        for place, part in enumerate(node.arguments, 1):
            removed = node.calls("-") and place == len(node.arguments)
            so_far = _has_intercept(part, so_far, adding != removed)
    return so_far


def _check_once(group: Group) -> None:
    seen: dict[frozenset[Node], Node] = {}
    for block in group.blocks:
        for term in [()] * block.intercept + list(block.terms):
            if earlier := seen.get(frozenset(term)):
                what = ":".join(x.enclosed for x in term) or "The intercept"
                raise FormulaError(
                    f"{what} is given twice for {group.name!r}, by ({earlier.text}) and "
                    f"({block.bar.text}). Keep one. A term has an intercept unless it says "
                    f"otherwise, as in (0 + x | {group.text})."
                )
            seen[frozenset(term)] = block.bar
