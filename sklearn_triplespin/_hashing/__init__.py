"""The rotation that all hashes share, and multiprobe."""
