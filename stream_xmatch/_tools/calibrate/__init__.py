"""Fits the error floor and scale of each survey to the scatter of its well-observed objects."""
