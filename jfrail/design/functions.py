"""The fixed list of functions and operators that a formula may use."""

from collections.abc import Callable
from typing import Any

import numpy as np

from jfrail.design.syntax import Node
from jfrail.errors import FormulaError, choices

ARITHMETIC: dict[str, Callable[..., np.ndarray]] = {
    "+": lambda *parts: sum(parts[1:], parts[0]),
    "-": lambda a, b=None: -a if b is None else a - b,
    "*": np.multiply,
    "/": np.divide,
    "^": np.power,
    "abs": np.abs,
    "as.numeric": np.positive,
    "ceiling": np.ceil,
    "cos": np.cos,
    "exp": np.exp,
    "floor": np.floor,
    "log": np.log,
    "log10": np.log10,
    "log1p": np.log1p,
    "log2": np.log2,
    "pmax": np.maximum,
    "pmin": np.minimum,
    "round": np.round,
    "sin": np.sin,
    "sqrt": np.sqrt,
}
LOGIC: dict[str, Callable[..., np.ndarray]] = {
    "&": np.logical_and,
    "|": np.logical_or,
    "!": np.logical_not,
}
ORDERINGS: dict[str, Callable[..., np.ndarray]] = {
    "<": np.less,
    "<=": np.less_equal,
    ">": np.greater,
    ">=": np.greater_equal,
}
MATCHES = ("==", "!=", "%in%")
FACTORS = ("factor", "as.factor", "C", "relevel")
BASES = ("poly", "bs", "ns")

# A name that ends in ? is an option: it may be left out, and must be a constant.
_SIGNATURES = {
    **{name: "x" for name in ARITHMETIC if name[0].isalpha()},
    "pmax": "x y",
    "pmin": "x y",
    "I": "x",
    "ifelse": "test yes no",
    "as.Date": "x format?",
    "center": "x",
    "scale": "x",
    "poly": "x degree? raw?",
    "bs": "x df? knots? degree?",
    "ns": "x df? knots?",
    "factor": "x levels?",
    "as.factor": "x",
    "C": "x reference? levels?",
    "relevel": "x ref?",
}


def bind(call: Node, signature: str) -> dict[str, Node]:
    """Match a call's arguments to the names in `signature`."""
    names = signature.replace("?", "").split()
    required = {name for name in signature.split() if not name.endswith("?")}
    bound = dict(call.keywords)
    free = [name for name in names if name not in bound]
    bound.update(zip(free, call.arguments, strict=False))
    if len(call.arguments) > len(free) or not required <= set(bound) <= set(names):
        raise FormulaError(f"{call.text} does not match {call.value}({', '.join(names)}).")
    return bound


def unpack(call: Node) -> tuple[list[Node], dict[str, Any]]:
    """A call's operands, which vary by row, and the values of its options."""
    if call.value not in _SIGNATURES:
        return list(call.arguments), {}
    signature = _SIGNATURES[str(call.value)]
    bound = bind(call, signature)
    operands = [bound.pop(name) for name in signature.split() if not name.endswith("?")]
    return operands, {name: constant(node) for name, node in bound.items()}


def constant(node: Node) -> Any:
    """The number, text or list that an option holds."""
    if node.kind == "constant":
        return node.value
    if node.calls("-") and len(node.arguments) == 1:
        value = constant(node.arguments[0])
        if isinstance(value, float):
            return -value
    if node.calls("Treatment"):
        return constant(bind(node, "reference")["reference"])
    if node.calls("c") and node.arguments and not node.keywords:
        values = [constant(argument) for argument in node.arguments]
        if {type(value) for value in values} in ({float}, {str}):
            return values
    raise FormulaError(f"{node.text} must be a number, text in quotes or a list such as c(1, 2).")


def check_expression(node: Node) -> None:
    """Refuse whatever is not on the list, before any data are touched."""
    if node.kind != "call":
        return
    name = str(node.value)
    if name in ("~", ":"):
        raise FormulaError(f"The {name} in {node.text} has no meaning there.")
    if name not in {*_SIGNATURES, *ARITHMETIC, *LOGIC, *ORDERINGS, *MATCHES}:
        known = [*sorted(_SIGNATURES), "cluster", "strata", "offset", "entry"]
        raise FormulaError(
            f"A formula cannot use {name}() there: compute that column beforehand. "
            + choices(name, known)
        )
    operands, _ = unpack(node)
    if name == "%in%":
        constant(operands.pop())
    for operand in operands:
        check_expression(operand)
