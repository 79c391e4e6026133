"""What really followed the method's warnings and advice, in recorded histories."""
