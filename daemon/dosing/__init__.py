"""Picks a dose. Pure functions, NumPy only."""
