"""Files and other libraries' frames in, pandas DataFrames out."""

from jfrail.tables.read import as_table

__all__ = ["as_table"]
