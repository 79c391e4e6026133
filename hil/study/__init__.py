"""Paired trials of the dosing methods on virtual patients."""
