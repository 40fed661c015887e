"""Files and other libraries' frames in, pandas DataFrames out."""

from jfrail.tables.read import as_table, read_table
from jfrail.tables.write import write_csv

__all__ = ["as_table", "read_table", "write_csv"]
