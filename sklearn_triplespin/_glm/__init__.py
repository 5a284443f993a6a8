"""Logistic regression: from its parameters and labelled data to coefficients."""
