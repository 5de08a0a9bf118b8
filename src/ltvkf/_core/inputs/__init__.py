"""Users' numbers, read and checked."""
