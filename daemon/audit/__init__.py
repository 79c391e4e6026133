"""Shows afterwards why each dose was given. Only reads the journal, so it works beside a running daemon."""
