"""Generalised linear models: a loss summed over rows, plus a penalty, and how to fit them."""
