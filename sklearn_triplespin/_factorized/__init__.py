"""A fixed matrix times a random one, and text embeddings of that form."""
