"""The terms that are not covariates: the frailty, the strata and delayed entry."""

import unicodedata
from dataclasses import replace
from math import inf, sqrt
from typing import NamedTuple

from jfrail.core.errors import FormulaError, ModelError, choices
from jfrail.data.design.functions import bind, complete, is_on
from jfrail.data.design.syntax import Node, column_node, parse

_FAMILIES = {"gamma": "gamma", "gaussian": "lognormal", "t": "log_t"}
# These steer only the way in which coxph finds its estimate.
_IGNORED = "sparse? eps? method? trace? init? caic?"


class NamedFrailty(NamedTuple):
    """What a term such as frailty.gaussian(id, theta=0.5) says of the frailty."""

    family: str
    fixed: dict[str, float]
    term: str


def read_cluster(nodes: list[Node]) -> tuple[Node | None, NamedFrailty | None]:
    """What groups the rows, and the frailty if the term names one."""
    if not nodes:
        return None, None
    if len(nodes) > 1:
        raise FormulaError(
            f"The formula has more than one frailty term ({nodes[0].text} and {nodes[1].text}). "
            "A model has one shared frailty, and cluster() is one too. Keep the one for the "
            "smaller groups, and give any other groups g normal effects, as in "
            "cluster(id) + (1 | g)."
        )
    node, family = nodes[0], None
    if node.calls("cluster"):
        if len(node.children) != 1:
            raise FormulaError(
                f"{node.text} must name one column and nothing else, as in cluster(id), or "
                "cluster(centre:id) if ids repeat. The frailty option chooses the distribution."
            )
        group = node.children[0]
    elif node.calls("|"):
        group = node.arguments[1]
    else:
        group, family = _frailty(node)
    if group.calls("/"):
        raise FormulaError(
            f"{node.text} asks for nested frailties, and a model has one. Write "
            f"cluster({group.text.replace('/', ':')}) + (1 | {group.arguments[0].text}) for a "
            f"frailty inside normal effects, or (1 | {group.text}) for normal effects alone."
        )
    if not group.columns:
        raise FormulaError(
            f"{node.text} must name a column. For a frailty in each row, leave the term out."
        )
    if group.calls("+", "*"):
        first, *rest = (x.text for x in group.arguments)
        raise FormulaError(
            f"{node.text} must name one column, or a:b for each pair of values. For crossed "
            f"groups write cluster({first}){''.join(f' + (1 | {x})' for x in rest)}."
        )
    return group, family


def _frailty(node: Node) -> tuple[Node, NamedFrailty | None]:
    name = str(node.value).partition(".")[2]
    bound = bind(node, f"x {'' if name else 'distribution?'} {_IGNORED} theta? df? tdf?")
    group = bound["x"]
    if "distribution" in bound:
        name = complete(str(bound["distribution"].value), _FAMILIES)
        if name not in _FAMILIES:
            raise FormulaError(
                f"In {node.text}, the distribution must be 'gamma', 'gaussian' or 't'. For another "
                f"family write cluster({group.text}), and name it with the frailty option."
            )
    if "df" in bound or ("tdf" in bound and name != "t"):
        bare = f"frailty.{name}({group.text})" if name else f"frailty({group.text})"
        raise FormulaError(
            f"{node.text} sets the variance by degrees of freedom, but here it is estimated, or "
            f"fixed by theta. Write {bare}."
        )
    theta, df = (bound[key].value if key in bound else None for key in ("theta", "tdf"))
    df = 5.0 if df is None else df
    if not (isinstance(df, float) and 2 < df < inf and isinstance(theta, float | None)):
        raise FormulaError(
            f"In {node.text}, theta and tdf must be plain numbers: theta from 0, and tdf above 2."
        )
    if theta == 0:
        return group, NamedFrailty("none", {}, node.text)
    fixed = {"frailty.df": df} if name == "t" else {}
    if theta is not None and name in ("", "gamma"):
        name, fixed["frailty.variance"] = "gamma", theta
    elif theta is not None:
        # R's theta is the variance of log W, which for a t is more than its scale squared.
        fixed["frailty.sigma"] = sqrt(theta * (1 - 2 / df if name == "t" else 1))
    return group, NamedFrailty(_FAMILIES[name], fixed, node.text) if name else None


def read_strata(node: Node) -> tuple[Node, ...]:
    options = {key: x for key, x in node.keywords if key in ("na.group", "shortlabel", "sep")}
    named = [x for key, x in node.keywords if key not in options]
    parts = (*node.arguments, *named)
    if not parts or any(x.calls("+", "*") for x in parts) or not all(x.columns for x in named):
        listed = ", ".join(node.columns) or "sex, centre"
        raise FormulaError(f"{node.text} must list columns, as in strata({listed}).")
    if is_on(options.get("na.group")):
        return tuple(parse(f"ifelse(is.na({x.text}), 'NA', as.character({x.text}))") for x in parts)
    return parts


def strata_factor(node: Node) -> Node:
    """The factor that strata() stands for in an interaction."""
    parts = read_strata(node)
    if len(parts) == 1:
        return replace(node, value="factor", arguments=parts, keywords=())
    options = (("sep", parse("', '")), ("lex.order", parse("TRUE")))
    return replace(node, value="interaction", arguments=parts, keywords=options)


def read_subject(given: object, columns: tuple[str, ...]) -> Node | None:
    """The subject option: a column, or a:b where ids repeat from one group to another."""
    if given is None:
        return None
    if not isinstance(given, str):
        raise ModelError(
            f"subject is the name of the column of subjects' ids, not a {type(given).__name__}."
        )
    name = unicodedata.normalize("NFC", given)
    parts = [name] if name in columns else [part.strip() for part in name.split(":")]
    for part in parts:
        if part not in columns:
            raise ModelError(f"subject names no column {part!r}. {choices(part, columns)}")
    return parse(":".join(column_node(part).text for part in parts))


def read_entry(nodes: list[Node]) -> tuple[Node | None, Node | None]:
    if len(nodes) > 1:
        raise FormulaError("The formula has more than one entry() term. Keep one.")
    bound = bind(nodes[0], "t subject?") if nodes else {}
    return bound.get("t"), bound.get("subject")
