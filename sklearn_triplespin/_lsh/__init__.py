"""Locality-sensitive hashing, and the neighbour search and quantization built on it."""
