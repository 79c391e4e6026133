"""Stands in for the world: patients, devices, faults and studies."""
