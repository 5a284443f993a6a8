"""Vector quantization by a random projection tree."""
