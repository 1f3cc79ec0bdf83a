"""Measurements, each a command of its own. docs/performance.md and docs/accuracy.md give the figures."""
