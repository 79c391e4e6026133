"""Clients written by others for the real devices, run against our emulators."""
