"""Talks to devices: each is a codec free of I/O and a thin transport."""
