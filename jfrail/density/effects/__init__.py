"""Normal effects: their term and prior, and the change of variables in which they are sampled."""
