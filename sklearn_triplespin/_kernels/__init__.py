"""Kernels as expressions, and their exact values."""
