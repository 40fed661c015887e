"""What to say of a status whose event is not plain. Words only ever stop a fit, or order advice."""

import re
from typing import Any

from jfrail.core.errors import DataError, warn

_DENIAL = re.compile(r"^(?:no|not|non|none|never|without|did not|false|n|nein)\b|free\b|^uncens")
_CENSORING = re.compile(r"\b(?:un)?(?:cens[ou]r|cens\b|cnsr|zensiert)")
_NO_EVENT = re.compile(
    r"\b(?:alive|living|surviv|suspen|running|working|in service|intact|lost|withdr|ongoing"
    r"|vivant|viv[oa]\b|leb(?:t|end))"
)
_EVENT = re.compile(
    r"\b(?:event|dead|death|died|deceased|fail|relapse|recurr|progress|infect|broken"
    r"|(?:yes|y|true|ja|oui|tot|mort|muerto|décédé|verstorben)\b)"
)
_NAMED_FOR_SURVIVAL = re.compile(r"(?:is|still)?[_. ]?(?:alive|living|survived|event[_. ]?free)")

ON_COMPETING = (
    "Unless 0 marks no event, name the value that does with censored=. With no cluster() term, or "
    "one subject to a cluster, also pass frailty='none'."
)


def _leaning(label: object) -> int:
    """1 if the words speak of an event, -1 if of its absence, and 0 if of both or neither."""
    text = str(label).lower().replace("_", " ").strip("0123456789.:=- ")
    sense = bool(_EVENT.search(text)) - bool(_NO_EVENT.search(text))
    if _CENSORING.search(text):
        return 1 if re.search(r"(?:not|non|un)[- ]?cens", text) else -1
    return (1 if sense < 0 else -1) if _DENIAL.search(text) else sense


def looks_censored(value: object) -> bool:
    """Of a value in a column of causes, where "non-cancer death" is an event like any other."""
    text = str(value).lower().replace("_", " ").strip()
    if text in ("0", "no", "none", "no event", "event-free", "event free", "(s0)"):
        return True
    return bool(_CENSORING.search(text) or _NO_EVENT.search(text)) and _leaning(value) < 0


def ask_for_event(name: str, values: list[Any]) -> str:
    """The conditions to choose from. No value is offered without its "if"."""
    offered = sorted(values, key=lambda value: (-_leaning(value), value != 2, str(value)))
    conditions = ", or ".join(f"{name} == {v!r} if {v!r} marks an event" for v in offered[:6])
    advice = f"Say which value is the event: write {conditions}."
    if len(values) > 2:
        advice += (
            " Join several with |. Every other value counts as censored, so first empty any "
            "cell whose status is unknown. If the values are competing events, write "
            f"Competing in place of Surv. {ON_COMPETING}"
        )
    return advice


def check_meaning(name: str, labels: dict[Any, str]) -> None:
    """Stop, or warn, unless a flag's name and labels let 1 stand for an event."""
    labels = {code: text for code, text in labels.items() if text.strip() != str(code)}
    leaning = _leaning(labels.get(1, "")) - _leaning(labels.get(0, ""))
    said = " and ".join(f"{code} as {text!r}" for code, text in labels.items())
    advice = f"Write {name} == 0 if 0 marks an event, or {name} == 1 if 1 does."
    if leaning < 0:
        raise DataError(f"The file labels {name}'s {said}, but 1 is read as an event. {advice}")
    if _NAMED_FOR_SURVIVAL.fullmatch(name.strip("`").lower()):
        warn(f"{name} is named for survival, but 1, TRUE or yes was read as an event. {advice}")
    elif labels and not leaning:
        warn(f"The file labels {name}'s {said}, and 1 was read as an event. {advice}")
