"""Kernel ridge regression and the squared hinge, without storing the kernel or the features."""
