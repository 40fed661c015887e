"""The labels of parameters' elements, such as coef[age]."""

import re

OF_GROUP = r"\.(?:sd|correlation|spatial_share|values)"
"""What follows a group's name, which may itself hold dots and square brackets."""
_OF_EFFECTS = re.compile(rf"(effects\..*?{OF_GROUP})(?:\[.*\])?", re.DOTALL)


def whole_name(label: str) -> str:
    """The parameter that this is, or is an element of."""
    found = _OF_EFFECTS.fullmatch(label)
    return found[1] if found else label.partition("[")[0]
