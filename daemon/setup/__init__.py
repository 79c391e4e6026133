"""Setting a rig up: writing its settings, and checking them and all that they name."""
