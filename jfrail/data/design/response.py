"""The forms of the outcome, with each type of R's Surv() brought to one of them."""

import re
from dataclasses import replace
from typing import NamedTuple

from jfrail.core.errors import FormulaError
from jfrail.data.design.arrays import OutcomeKind
from jfrail.data.design.functions import bind, complete
from jfrail.data.design.status import ON_COMPETING
from jfrail.data.design.syntax import Node, parse

_TYPES = {
    "right": "Surv(time, event)",
    "left": "Surv(time, event, type='left')",
    "interval": "Surv(left, right, type='interval2'), or Surv(left, right, code, type='interval')",
    "counting": "Surv(start, stop, event)",
    "interval2": "Surv(left, right, type='interval2')",
    "mstate": "Competing(time, cause)",
}


class Response(NamedTuple):
    kind: OutcomeKind
    parts: tuple[Node, ...]
    status: Node | None = None
    """What marks an observed event, where an outcome has one."""


def read_response(node: Node) -> Response:
    if node.calls("Interval") and len(node.children) == 2:
        return Response("interval", _in_order(node, "left right"))
    if node.calls("Counts") and len(node.children) == 3:
        return Response("counts", _in_order(node, "start stop n"))
    if node.calls("Gaps") and len(node.children) == 3:
        start, stop, event = _in_order(node, "start stop event")
        return Response("start_stop", (start, stop, event), event)
    if node.calls("Competing"):
        raise FormulaError(
            f"{node.text} stands for several outcomes, and here one is needed. Give it as the "
            "model's only formula, or write each cause out, as in Surv(time, cause == 1)."
        )
    if not node.calls("Surv") or not node.children:
        raise FormulaError(
            f"The outcome {node.text} must be Surv(time, event), Surv(start, stop, event), "
            "Gaps(start, stop, event), Competing(time, cause), Interval(left, right) or "
            "Counts(start, stop, n), written out in the formula."
        )
    bound = bind(node, "time time2? event? type? origin?")
    parts = [bound[name] for name in ("time", "time2", "event") if name in bound]
    kind = "counting" if len(parts) == 3 else "right"
    if "type" in bound:
        kind = complete(str(bound["type"].value), _TYPES)
    if kind not in _TYPES:
        raise FormulaError(f"In {node.text}, type must be one of {', '.join(map(repr, _TYPES))}.")
    if "origin" in bound:
        times = 2 if len(parts) == 3 or kind == "interval2" else 1
        parts[:times] = [_filled("a - b", a=x, b=bound["origin"]) for x in parts[:times]]
    match kind, parts:
        case "right", [time]:
            return Response("right", (time, parse("1")))
        case ("right", [_, event]) | ("counting", [_, _, event]):
            return Response("right" if kind == "right" else "start_stop", tuple(parts), event)
        case "interval2", [left, right]:
            return Response("interval", (left, right))
        case "left", [time, event]:
            return Response("interval", (_filled("ifelse(e, a, 0)", e=event, a=time), time), event)
        case "interval", [first, second, code]:
            known = {"a": first, "b": second, "e": _filled("factor(e, levels=0:3)", e=code)}
            left = _filled("ifelse(e == 2, 0, a)", **known)
            right = _filled("ifelse(e == 0, Inf, ifelse(e == 3, b, a))", **known)
            return Response("interval", (left, right))
        case "mstate", [_, *_, cause]:
            columns = ", ".join(x.text for x in parts)
            raise FormulaError(
                f"For {node.text}, write Competing({columns}), which fits every value of "
                f"{cause.label!r} as a cause. {ON_COMPETING}"
            )
    raise FormulaError(f"{node.text} cannot be fitted as it stands. Write {_TYPES[kind]}.")


def _in_order(node: Node, names: str) -> tuple[Node, ...]:
    bound = bind(node, names)
    return tuple(bound[name] for name in names.split())


def _filled(template: str, **parts: Node) -> Node:
    """The template's tree, with these expressions in place of its one-letter names."""

    def fill(node: Node) -> Node:
        if node.kind != "call":
            return parts.get(str(node.value), node)
        text = re.sub(r"\b[a-z]\b", lambda letter: parts[letter[0]].enclosed, node.text)
        return replace(node, arguments=tuple(map(fill, node.arguments)), text=text)

    return fill(parse(template))
