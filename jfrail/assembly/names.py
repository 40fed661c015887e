"""Parts from their names, and back."""

from collections.abc import Mapping
from typing import Any, TypeVar

from jfrail import baseline, frailty
from jfrail.errors import ModelError, choices
from jfrail.link import BoxCox, Link, LogLink
from jfrail.parts import Part

_P = TypeVar("_P", bound=Part)


def _resolve(role: str, given: Any, base: type[_P], families: Mapping[str, Any]) -> _P:
    if isinstance(given, type) and issubclass(given, base):
        given = given()
    if isinstance(given, base):
        return given
    if not isinstance(given, str) or given not in families:
        raise ModelError(f"Unknown {role} {given!r}. {choices(given, families)}")
    return families[given]()


def resolve_frailty(given: Any) -> frailty.Frailty:
    if isinstance(given, str) and given == "dynamic":
        raise ModelError(
            "Dynamic frailty needs its knots: jf.frailty.Dynamic(knots=[6, 12]), or on the "
            "command line --frailty 'dynamic(knots=[6, 12])'."
        )
    return _resolve(
        "frailty", "none" if given is None else given, frailty.Frailty, frailty.FAMILIES
    )


def resolve_baseline(given: Any) -> baseline.Baseline:
    return _resolve("baseline", given, baseline.Baseline, baseline.FAMILIES)


def resolve_link(given: Any) -> Link:
    return _resolve("link", given, Link, {"log": LogLink, "additive": lambda: BoxCox(1.0)})
