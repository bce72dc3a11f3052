"""Measurements of quality, speed and memory. See docs/benchmarks.md."""
