"""The ways in: a frame, a path or the name of a bundled data set."""

from pathlib import Path
from typing import Any

import pandas as pd

from jfrail import datasets


def as_table(data: Any) -> pd.DataFrame:
    if isinstance(data, pd.DataFrame):
        return data
    if hasattr(data, "to_pandas"):
        return data.to_pandas()
    if isinstance(data, dict):
        return pd.DataFrame(data)
    return pd.read_csv(data) if Path(data).exists() else datasets.load(str(data))
