"""The rotation that all hashes share."""
