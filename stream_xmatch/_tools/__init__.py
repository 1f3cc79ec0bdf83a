"""What helps people around a run."""
