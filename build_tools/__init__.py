"""Builds the native routines, for a source install and for the wheels of every platform."""
