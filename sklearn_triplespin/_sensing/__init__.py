"""Spectra of column subsets, and sparse recovery, on any linear operator."""
