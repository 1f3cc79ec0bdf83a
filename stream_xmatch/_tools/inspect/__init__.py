"""Reports on single objects, for people."""
