"""Training rows with their targets and weights, their folds and their scoring."""
