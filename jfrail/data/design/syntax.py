"""Formula text to a tree, with R's operator precedence. No part of it is ever run as Python."""

import re
import unicodedata
from dataclasses import dataclass, field, replace
from itertools import accumulate, pairwise
from typing import NamedTuple, NoReturn

from jfrail.core import limits
from jfrail.core.errors import FormulaError


@dataclass(frozen=True)
class Node:
    """A column (`kind` "name"), a "constant", or a "call" of a function or an operator."""

    kind: str
    value: str | float
    arguments: tuple["Node", ...] = ()
    keywords: tuple[tuple[str, "Node"], ...] = ()
    text: str = field(default="", compare=False)
    depth: int = field(default=0, compare=False)
    sign: str = field(default="", compare=False)
    """An operator as it was typed: |, || and `or` are one operator in an expression."""
    in_parentheses: bool = field(default=False, compare=False)

    def calls(self, *names: str) -> bool:
        return self.kind == "call" and self.value in names

    @property
    def label(self) -> str:
        """How results and messages name it: as written, but a column without its backticks."""
        return str(self.value) if self.kind == "name" else self.text

    @property
    def children(self) -> tuple["Node", ...]:
        return (*self.arguments, *(node for _, node in self.keywords))

    @property
    def enclosed(self) -> str:
        """Its text, in parentheses if it is an operation, so that it can be part of another."""
        return f"({self.text})" if self.calls(*_BINDING) else self.text

    @property
    def columns(self) -> list[str]:
        if self.kind == "name":
            return [str(self.value)]
        return list(dict.fromkeys(name for node in self.children for name in node.columns))


def column_node(name: str) -> Node:
    plain = re.fullmatch(r"[^\W\d][\w.]*", name) and name not in {*_SPELLINGS, *_CONSTANTS}
    return Node("name", name, text=name if plain else f"`{name}`")


_TOKEN = re.compile(
    r"""(?P<number>(?:[0-9]+\.?[0-9]*|\.[0-9]+)(?:[eE][-+]?[0-9]+)?(?:L\b)?)
      | (?P<word>(?:[A-Za-z][\w.]*:::?)?(?:[^\W\d]|\.)[\w.]*)
      | (?P<quoted>`[^`]+`)
      | (?P<string>"[^"]*"|'[^']*')
      | (?P<symbol>%in%|%%|%/%|\*\*|&&|\|\||[=!<>]=|[-+*/^:~|&!<>=(),\[\]])
      | (?P<other>\S)""",
    re.VERBOSE,
)
_SPELLINGS = {"**": "^", "&&": "&", "||": "|", "and": "&", "or": "|", "not": "!"}
_CONSTANTS = {"TRUE": 1.0, "True": 1.0, "FALSE": 0.0, "False": 0.0, "Inf": float("inf")}
_LOOSEST_FIRST = [
    "~",
    "|",
    "&",
    "!",
    "== != < <= > >=",
    "+ -",
    "* /",
    "%in% %% %/%",
    ":",
    "+-",
    "^",
]
_BINDING = {name: rank for rank, names in enumerate(_LOOSEST_FIRST, 1) for name in names.split()}


class _Token(NamedTuple):
    kind: str
    text: str
    start: int
    end: int


def parse(text: str) -> Node:
    limits.check(limits.FORMULA_LENGTH, len(text), "The formula")
    parser = _Parser(unicodedata.normalize("NFC", text))
    tree = parser.expression(0, 0)
    if parser.next.kind != "end":
        parser.fail("an operator such as +")
    return tree


def sides(formula: str) -> tuple[str, str]:
    """The text on either side of the ~, just as it was typed."""
    tilde = next(token for token in _Parser(formula).tokens if token.text == "~")
    return formula[: tilde.start].strip(), formula[tilde.end :].strip()


def without_calls(terms: str, name: str) -> str:
    """A sum's text, less the terms that call this function."""
    tokens = _Parser(terms).tokens
    texts = [token.text for token in tokens]
    first = next((i for i, pair in enumerate(pairwise(texts)) if pair == (name, "(")), None)
    if first is None:
        return terms
    depths = accumulate((text == "(") - (text == ")") for text in texts[first + 1 :])
    last = first + 1 + list(depths).index(0)
    head, tail = terms[: tokens[first].start], terms[tokens[last].end :]
    if first and texts[first - 1] == "+":
        head = terms[: tokens[first - 1].start].rstrip()
    elif texts[last + 1] == "+":
        tail = terms[tokens[last + 1].end :].lstrip()
    else:
        head += "1"
    return without_calls(head + tail, name)


def _remedy(source: str, sign: str) -> str:
    if sign in "$[":
        bare = re.sub(r"[\w.]+\$", "", source)
        bare = re.sub(r"""[\w.]+\[[\[, ]*["']([^"']+)["']\]+""", _named, bare)
        bare = re.sub(r"(\bscale\([^\[~]*?\))\[ *, *1 *\]", r"\1", bare)
        if bare != source:
            return f"Columns come from the data, by name alone: write {bare}"
    if sign == "[":
        return "Select rows in the data, name each column alone, and write a list out: c(1, 2)."
    if sign == "%":
        return "Write a remainder as x %% 2, and a pipe as a call: factor(x)."
    if sign in "“”‘’":
        return "Write text in straight quotes."
    if sign in ",=" and "~" in source:
        return "Give the formula alone, with the data and options as arguments. Equality is ==."
    return "Put a column name with spaces or signs in backticks: `age (years)`."


def _named(match: re.Match[str]) -> str:
    return column_node(match[1]).text


class _Parser:
    """Precedence climbing over the tokens."""

    def __init__(self, source: str) -> None:
        self.source = source
        self.position = 0
        self.tokens = []
        for match in _TOKEN.finditer(source):
            kind = "symbol" if match[0] in _SPELLINGS else str(match.lastgroup)
            self.tokens.append(_Token(kind, _SPELLINGS.get(match[0], match[0]), *match.span()))
        self.tokens.append(_Token("end", "", len(source), len(source)))

    @property
    def next(self) -> _Token:
        return self.tokens[self.position]

    def accept(self, symbol: str) -> bool:
        found = self.next.text == symbol
        self.position += found
        return found

    def fail(self, expected: str) -> NoReturn:
        token = self.next
        if token.kind == "end":
            raise FormulaError(f"The formula ends where {expected} should follow.")
        raise FormulaError(
            f"The formula has {token.text!r} at character {token.start + 1}, where {expected} "
            f"should be. {_remedy(self.source, token.text)}"
        )

    def call(
        self, name: str, start: int, arguments: list[Node], keywords: dict[str, Node] | None = None
    ) -> Node:
        keywords = keywords or {}
        depth = 1 + max((node.depth for node in [*arguments, *keywords.values()]), default=0)
        limits.check(limits.FORMULA_DEPTH, depth, "The formula")
        text = " ".join(self.source[start : self.tokens[self.position - 1].end].split())
        return Node("call", name, tuple(arguments), tuple(keywords.items()), text, depth)

    def expression(self, floor: int, depth: int) -> Node:
        limits.check(limits.FORMULA_DEPTH, depth, "The formula")
        start = self.next.start
        left = self.operand(depth + 1)
        while (operator := self.next.text) != "!" and self.next.kind == "symbol":
            binding = _BINDING.get(operator, 0)
            if binding <= floor:
                break
            sign = self.source[self.next.start : self.next.end]
            self.position += 1
            # Powers group from the right. A sum is one node, so that its length is not depth.
            operands = [left, self.expression(binding - (operator == "^"), depth + 1)]
            while operator == "+" and self.accept("+"):
                operands.append(self.expression(binding, depth + 1))
            left = replace(self.call(operator, start, operands), sign=sign)
        return left

    def operand(self, depth: int) -> Node:
        kind, text, start, _ = self.next
        if kind in ("end", "other") or (kind == "symbol" and text not in ("(", "[", "-", "+", "!")):
            self.fail("a column, a number or a function")
        self.position += 1
        if kind == "number" or text in _CONSTANTS:
            return Node("constant", float(_CONSTANTS.get(text, text.rstrip("L"))), text=text)
        if kind == "string":
            return Node("constant", text[1:-1], text=text)
        if kind == "word" and self.accept("("):
            return self.arguments(re.sub(r"^(np|numpy|math)\.|^.*::", "", text), start, ")", depth)
        if kind != "symbol":
            return Node("name", text.strip("`"), text=text)
        if text == "[":
            return self.arguments("c", start, "]", depth)
        if text == "(":
            inner = self.expression(0, depth)
            if not self.accept(")"):
                self.fail("a closing parenthesis")
            return replace(inner, in_parentheses=True)
        binding = _BINDING["!" if text == "!" else "+-"]
        return self.call(text, start, [self.expression(binding, depth)])

    def arguments(self, name: str, start: int, closing: str, depth: int) -> Node:
        arguments: list[Node] = []
        keywords: dict[str, Node] = {}
        while not self.accept(closing):
            if (arguments or keywords) and not self.accept(","):
                self.fail(f"a comma or {closing!r}")
            keyword = self.next.text
            if self.next.kind == "word" and self.tokens[self.position + 1].text == "=":
                if keyword in keywords:
                    raise FormulaError(f"{name}() is given {keyword!r} twice.")
                self.position += 2
                keywords[keyword] = self.expression(0, depth)
            else:
                arguments.append(self.expression(0, depth))
        return self.call(name, start, arguments, keywords)
