"""Builds the native kernels, for a source install and for the wheels of every platform."""
