"""What the user wrote and the tables that it applies to, from which the design is read again."""

import json
from collections.abc import Mapping
from typing import Any

import numpy as np

from jfrail.core.errors import DataError, warn
from jfrail.data.design import Design
from jfrail.data.design.joint import JointDesign, Request
from jfrail.data.design.several import read_design
from jfrail.model.storage import checksum
from jfrail.model.storage.table import TableWriter, read_frame

Record = dict[str, Any]


def outcome_records(model: Mapping[str, Any]) -> Mapping[str, Any]:
    """By the outcomes' names. An only outcome's entries lie among the model's own."""
    return model.get("outcomes", {"": model})


def request_record(design: Design | JointDesign) -> Record:
    return {key: value for key, value in design.request._asdict().items() if value is not None}


def restore_design(
    model: Mapping[str, Any], arrays: Mapping[str, np.ndarray]
) -> Design | JointDesign | None:
    """None unless the formulas and the tables come to the arrays that were fitted."""
    records = outcome_records(model)
    if "table" in arrays:
        data: Any = read_frame(json.loads(arrays["table"].tobytes()), arrays)
    else:
        tables = json.loads(arrays["tables"].tobytes())
        data = {name: read_frame(table, arrays) for name, table in tables.items()}
    groups = dict.fromkeys(group for own in records.values() for group in own.get("effects", ()))
    design = read_design(Request(*map(model.get, Request._fields)), data, effects=tuple(groups))
    is_same = list(design.outcomes) == list(records) and all(
        checksum.agrees(own, records[name]["checksum"]) for name, own in design.outcomes.items()
    )
    return design if is_same else None


def table_arrays(design: Design | JointDesign, model: Mapping[str, Any]) -> dict[str, np.ndarray]:
    writer, tables = TableWriter(), {name: own.table for name, own in design.outcomes.items()}
    if isinstance(design, Design) or design.shares_table:
        key, text = "table", json.dumps(writer.table(next(iter(tables.values()))))
    else:
        key, text = "tables", json.dumps({name: writer.table(x) for name, x in tables.items()})
    arrays = writer.arrays | {key: np.frombuffer(text.encode(), np.uint8)}
    if writer.unknown:
        held = f"The data hold objects of class {', '.join(sorted(writer.unknown))}"
        if restore_design(model, arrays) is None:
            raise DataError(
                f"{held}, which a file cannot hold, and the model depends on them. Turn them "
                "into text or numbers and fit again."
            )
        warn(f"{held}, which are stored as their text.")
    return arrays
