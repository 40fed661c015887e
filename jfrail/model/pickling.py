"""How the bound model inside a model or a fit is pickled and copied."""

import copyreg
import dataclasses
from typing import Any

from jfrail.density.bound import BoundModel
from jfrail.density.effects.build import Levels


def _fields_alone(bound: BoundModel) -> tuple[Any, ...]:
    """What it works out from its fields holds the families' lambdas, and can be made again."""
    fields = {field.name: getattr(bound, field.name) for field in dataclasses.fields(bound)}
    return _rebuilt, (fields,)


def _rebuilt(fields: dict[str, Any]) -> BoundModel:
    bound = object.__new__(BoundModel)
    # Earlier releases pickled no levels.
    vars(bound).update({"levels": Levels()} | fields)
    return bound


def register() -> None:
    copyreg.pickle(BoundModel, _fields_alone)
