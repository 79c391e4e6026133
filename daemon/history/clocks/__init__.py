"""From the times that a file shows to UTC."""
