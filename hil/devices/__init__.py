"""Emulated devices, and the cables that join them to the drivers."""
