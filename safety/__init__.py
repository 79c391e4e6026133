"""Says no. Standard library only: no I/O, no clock, no model."""
