"""What is stored: the kinds of entry, and the SQLite file that holds them."""
