"""Turns coefficients y into x = Vy: from held vectors, compressed ones, or a second pass."""
