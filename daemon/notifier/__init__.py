"""Sends alarms to people, from a process of its own so that dosing never waits for it."""
