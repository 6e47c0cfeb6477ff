"""One problem: its checked arguments, and the session that drives the iteration on it."""
