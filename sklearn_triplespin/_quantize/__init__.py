"""Vector quantization: a random projection tree, and the codes of the neighbour index."""
