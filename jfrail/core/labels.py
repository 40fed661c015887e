"""The labels of parameters' elements, such as coef[age]."""

import re

OF_GROUP = r"\.(?:sd|correlation|spatial_share|values)"
"""What follows a group's name, which may itself hold dots and square brackets."""
_OF_EFFECTS = re.compile(rf"(effects\..*?{OF_GROUP})(?:\[.*\])?", re.DOTALL)

RESERVED = frozenset({"coef", "baseline", "loading", "frailty", "effects"})
"""No piece of an outcome's name, between dots, is one of these."""
_RESERVED_WORD = re.compile(rf"(?:^|(?<=\.))(?:{'|'.join(sorted(RESERVED))})(?![^.\[])")


def whole_name(label: str) -> str:
    """The parameter that this is, or is an element of."""
    found = _OF_EFFECTS.fullmatch(label)
    return found[1] if found else label.partition("[")[0]


def prefix_of(outcome: str) -> str:
    """What an outcome's parameters start with. A model's only outcome has the name ""."""
    return outcome and f"{outcome}."


def split_outcome(label: str) -> tuple[str, str]:
    """The prefix of the outcome that a parameter belongs to, if any, and the rest of its label."""
    found = _RESERVED_WORD.search(label)
    return (label[: found.start()], label[found.start() :]) if found else ("", label)


def short_name(label: str) -> str:
    """A label as it would be in a model of one outcome."""
    return split_outcome(label)[1]
