"""The neighbour index: metrics, stores of vectors, candidate filters and tuning."""
