"""DisC embeddings of text."""
