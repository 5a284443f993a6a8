"""Solvers for kernel ridge regression and kernel support vector machines."""
