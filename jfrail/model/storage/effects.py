"""What a model's normal effects rest on besides its formula and table, and back."""

import json
from collections.abc import Mapping
from typing import Any

import numpy as np

from jfrail.data.design import Design
from jfrail.density.bound import BoundModel
from jfrail.density.effects.build import Levels, levels_of
from jfrail.density.link import Link
from jfrail.effects.base import Structure, restored
from jfrail.model.storage.table import TableWriter, read_frame

Record = dict[str, Any]

_TABLES = "effects/tables"


def _without_rows(design: Design, place: int) -> list[str]:
    """The levels that a structure added. The checksum of the rows cannot vouch for their order."""
    assert design.covariates.level is not None
    levels = design.groupings[place].levels
    return list(map(str, levels[design.covariates.level[:, place].max() + 1 :].tolist()))


def effect_records(bound: BoundModel) -> tuple[Record, dict[str, np.ndarray]]:
    """JSON data for each group, and the arrays that hold the structures' tables."""
    writer, records, tables = TableWriter("effects"), dict[str, Record](), {}
    for place, term in enumerate(bound.effects.terms):
        record = records[term.group] = {"units": np.asarray(term.unit).tolist()}
        record["without_rows"] = _without_rows(bound.design, place)
        if structure := bound.levels.structures.get(term.group):
            settings, own = structure.record()
            record |= {"name": structure.name, "settings": settings}
            tables[term.group] = {name: writer.table(table) for name, table in own.items()}
    return records, writer.arrays | {_TABLES: np.frombuffer(json.dumps(tables).encode(), np.uint8)}


def _structures(records: Record, arrays: Mapping[str, np.ndarray]) -> dict[str, Structure]:
    return {
        group: restored(
            records[group]["name"],
            records[group]["settings"],
            {name: read_frame(table, arrays) for name, table in own.items()},
        )
        for group, own in json.loads(arrays[_TABLES].tobytes()).items()
    }


def restore_levels(
    design: Design, records: Record, arrays: Mapping[str, np.ndarray], link: Link, has_frailty: bool
) -> tuple[Design, Levels] | None:
    """None unless the structures come to the levels that were fitted."""
    if not records:
        return design, Levels()
    design, levels = levels_of(design, _structures(records, arrays), link, has_frailty)
    terms = []
    for place, term in enumerate(levels.effects.terms):
        if _without_rows(design, place) != records[term.group]["without_rows"]:
            return None
        terms.append(term.replace(unit=np.array(records[term.group]["units"], float)))
    return design, levels._replace(effects=levels.effects.replace(terms=tuple(terms)))
