"""Decides and runs."""
