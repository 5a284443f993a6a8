"""Learning a kernel, and what a Gaussian process then predicts."""
