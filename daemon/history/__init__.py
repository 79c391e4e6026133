"""One person's past: the history format and the importers."""
