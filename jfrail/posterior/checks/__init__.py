"""A posterior set against the data that it was fitted to."""
