"""Parts from names, or from text such as `piecewise(knots=3)`, which is read and never run."""

import ast
import inspect
from collections.abc import Mapping
from typing import Any

from jfrail import baseline, frailty
from jfrail.core.errors import JfrailError, ModelError, choices
from jfrail.data.design import Design
from jfrail.data.design.joint import JointDesign
from jfrail.data.design.request import by_outcome
from jfrail.density.link import BoxCox, Link, LogLink
from jfrail.effects.base import Structure, read_structure

FAMILIES: dict[str, Mapping[str, Any]] = {
    "frailty": {**frailty.FAMILIES, frailty.Dynamic.name: frailty.Dynamic},
    "baseline": baseline.FAMILIES,
    "link": {family.name: family for family in (LogLink, BoxCox)},
}
"""For each role, the only classes that text or a file can name."""

_NO_SETTINGS = "It has none; to fix a parameter, give a prior that is a number."
_R_CONSTANTS = {"TRUE": True, "FALSE": False, "NULL": None}
_BASES = {"frailty": frailty.Frailty, "baseline": baseline.Baseline, "link": Link}
_BARE = FAMILIES | {"link": {"log": LogLink, "additive": lambda: BoxCox(1.0)}}


def read_part(role: str, given: Any) -> Any:
    """A "frailty", "baseline" or "link" from its name and any settings in brackets; or as it is."""
    base, families = _BASES[role], _BARE[role]
    if isinstance(given, type) and issubclass(given, base):
        given = given()
    if isinstance(given, base):
        return given
    if not isinstance(given, str | bool | None):
        raise ModelError(
            f"The {role} must be a name, or an object of a subclass of {base.__name__}, and not "
            f"{given!r}. {choices('', families)}"
        )
    text = "none" if given is None and role == "frailty" else str(given).strip()
    if "(" not in text:
        if text not in families:
            raise ModelError(f"Unknown {role} {given!r}. {choices(text, families)}")
        if families[text] is frailty.Dynamic:
            raise ModelError(
                "Dynamic frailty needs its knots, the times at which it changes, as in "
                "'dynamic(knots=[6, 12])' or jf.frailty.Dynamic(knots=[6, 12])."
            )
        return families[text]()
    try:
        call = ast.parse(text, mode="eval").body
        if not (isinstance(call, ast.Call) and isinstance(call.func, ast.Name)):
            raise ValueError(text)
        arguments = [_value(node) for node in call.args]
        settings = {str(keyword.arg): _value(keyword.value) for keyword in call.keywords}
    except (SyntaxError, ValueError, TypeError, RecursionError, MemoryError):
        raise ModelError(
            f"Cannot read the {role} {text!r}. Write a name, with any settings as plain values "
            "in brackets, such as piecewise(knots=3) or dynamic(knots=[6, 12])."
        ) from None
    return build_part(role, call.func.id, settings, tuple(arguments))


def _value(node: ast.expr) -> Any:
    # A bare word is text, which spares a second kind of quote in a shell.
    if isinstance(node, ast.Name):
        return _R_CONSTANTS.get(node.id, node.id)
    if isinstance(node, ast.Call) and ast.unparse(node.func) == "c" and not node.keywords:
        return [ast.literal_eval(item) for item in node.args]
    return ast.literal_eval(node)


def build_part(
    role: str, name: str, settings: Mapping[str, Any], arguments: tuple[Any, ...] = ()
) -> Any:
    """One of jfrail's own families, from plain data."""
    if name not in FAMILIES[role]:
        raise ModelError(f"Unknown {role} {name!r}. {choices(name, FAMILIES[role])}")
    family = FAMILIES[role][name]
    try:
        return family(*arguments, **settings)
    except JfrailError:
        raise
    except (TypeError, ValueError, OverflowError):
        known = ", ".join(inspect.signature(family).parameters)
        raise ModelError(
            f"The {name} {role} cannot take these settings. "
            + (f"It has: {known}." if known else _NO_SETTINGS)
        ) from None


class _LeftOut(str):
    """A default that can be told from the same word typed out. None is taken: it means "none"."""


DEFAULT_FRAILTY = _LeftOut("gamma")


def baselines_and_links(
    design: Design | JointDesign, baselines: Any, links: Any
) -> tuple[dict[str, baseline.Baseline], dict[str, Link]]:
    """For each outcome. One that a dict leaves out has the default."""
    names = list(design.outcomes)

    def each(role: str, given: Any, default: str) -> dict[str, Any]:
        chosen = {"": given} if names == [""] else by_outcome(role, given, names)
        return {name: read_part(role, chosen.get(name, default)) for name in names}

    return each("baseline", baselines, "weibull"), each("link", links, "log")


def read_structures(given: Any) -> dict[str, Structure]:
    if not isinstance(given, Mapping | None):
        raise ModelError(
            "effects must be a dict from the groups of terms such as (1 | district) to objects of "
            "jf.effects, as in {'district': jf.effects.Spatial(edges)}."
        )
    return {str(group): read_structure(own) for group, own in (given or {}).items()}


def frailty_and_priors(
    design: Design | JointDesign, given: Any, priors: Mapping[str, Any] | None
) -> tuple[frailty.Frailty, Mapping[str, Any] | None]:
    """The user's options, joined with what a term such as frailty.gaussian(id) says."""
    formulas = [own.parsed for own in design.outcomes.values()]
    named, cluster = (
        next((own.frailty for own in formulas if own.frailty), None),
        formulas[0].cluster,
    )
    if design.groupings and cluster is None:
        part = read_part("frailty", None if isinstance(given, _LeftOut) else given)
        if not part.is_constant:
            raise ModelError(
                f"The frailty option asks for {part.name!r} frailty, but the formula has normal "
                "effects and no cluster() to say whose frailty it is. Add one, as in cluster(id) "
                "+ (1 | centre), or leave the option out."
            )
        return part, priors
    if named is None or cluster is None:
        return read_part("frailty", given), priors
    part = read_part("frailty", named.family if isinstance(given, _LeftOut) else given)
    if part.name != named.family:
        raise ModelError(
            f"{named.term} asks for {named.family!r} frailty, and the frailty option for "
            f"{part.name!r}. Leave the option out or, to let it choose, write "
            f"cluster({cluster.text}) in the formula."
        )
    if not isinstance(priors, Mapping | None):
        return part, priors
    joined = {**named.fixed, **(priors or {})}
    for name, value in named.fixed.items():
        if not (isinstance(joined[name], int | float) and joined[name] == value):
            raise ModelError(
                f"{named.term} fixes {name} at {value:g}, as in R, so it takes no prior. Leave the "
                f"prior out, or write cluster({cluster.text}) and pass frailty={part.name!r}."
            )
    return part, joined
