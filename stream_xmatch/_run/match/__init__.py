"""Matching catalogs once: reading them, and joining, summing up and checking the result."""
