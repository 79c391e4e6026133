"""Fits and validates models. May use SciPy, so the daemon runs it as a child process."""
