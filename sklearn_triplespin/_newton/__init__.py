"""The Newton sketch: one iteration, over a logistic loss or a user's function."""
