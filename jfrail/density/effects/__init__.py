"""Normal effects: their term in the linear predictor, and their prior."""
