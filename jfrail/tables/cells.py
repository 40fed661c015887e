"""What the text in a cell stands for, whether it came from a file or a DataFrame."""

MISSING = ["", ".", "NA", "N/A", "n/a", "#N/A", "<NA>", "NaN", "nan", "NaT", "NULL", "null"]
