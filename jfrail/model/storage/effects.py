"""What a model's normal effects rest on besides its formula and table, and back."""

import json
from collections.abc import Iterable, Mapping
from typing import Any

import numpy as np

from jfrail.data.design import Design
from jfrail.density.bound import Bound, BoundModel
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


def effect_records(bound: BoundModel) -> Record:
    """JSON data for each group of one outcome."""
    records = dict[str, Record]()
    for place, term in enumerate(bound.effects.terms):
        record = records[term.group] = {"units": np.asarray(term.unit).tolist()}
        record["without_rows"] = _without_rows(bound.design, place)
        if structure := bound.levels.structures.get(term.group):
            record |= {"name": structure.name, "settings": structure.record()[0]}
    return records


def structure_arrays(bound: Bound) -> dict[str, np.ndarray]:
    """The tables of the maps, pedigrees and matrices, each once."""
    if not bound.effects.terms:
        return {}
    writer = TableWriter("effects")
    tables = {
        term.group: {name: writer.table(table) for name, table in structure.record()[1].items()}
        for term in bound.effects.terms
        if (structure := bound.levels.structures.get(term.group))
    }
    return writer.arrays | {_TABLES: np.frombuffer(json.dumps(tables).encode(), np.uint8)}


def restore_structures(
    outcomes: Iterable[Record], arrays: Mapping[str, np.ndarray]
) -> dict[str, Structure]:
    records = {group: record for own in outcomes for group, record in own.items()}
    return {
        group: restored(
            records[group]["name"],
            records[group]["settings"],
            {name: read_frame(table, arrays) for name, table in own.items()},
        )
        for group, own in (json.loads(arrays[_TABLES].tobytes()) if records else {}).items()
    }


def restore_levels(
    design: Design,
    records: Record,
    structures: Mapping[str, Structure],
    link: Link,
    has_frailty: bool,
) -> tuple[Design, Levels] | None:
    """None unless the structures come to the levels that were fitted."""
    design, levels = levels_of(design, structures, link, has_frailty)
    terms = []
    for place, term in enumerate(levels.effects.terms):
        if _without_rows(design, place) != records[term.group]["without_rows"]:
            return None
        terms.append(term.replace(unit=np.array(records[term.group]["units"], float)))
    return design, levels._replace(effects=levels.effects.replace(terms=tuple(terms)))
