"""Independent problems that share their products."""
