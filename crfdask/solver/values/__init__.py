"""Pixel values on their way into the solver and out of it."""
