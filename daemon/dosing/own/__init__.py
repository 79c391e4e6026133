"""A researcher's own dosing function, which runs in a process of its own."""
