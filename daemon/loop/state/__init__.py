"""What the daemon knows, worked out from the journal's entries in their order."""
