"""How the bound model inside a model or a fit is pickled and copied."""

import copyreg
import dataclasses
from typing import Any

from jfrail.density.bound import BoundModel
from jfrail.density.joint import JointModel


def _fields_alone(bound: BoundModel | JointModel) -> tuple[Any, ...]:
    """What it works out from its fields holds the families' lambdas, and can be made again."""
    fields = {field.name: getattr(bound, field.name) for field in dataclasses.fields(bound)}
    return _rebuilt, (fields, type(bound))


def _rebuilt(fields: dict[str, Any], kind: type = BoundModel) -> Any:
    """Earlier releases pickled no kind, and fewer fields."""
    return kind(**fields)


def register() -> None:
    copyreg.pickle(BoundModel, _fields_alone)
    copyreg.pickle(JointModel, _fields_alone)
