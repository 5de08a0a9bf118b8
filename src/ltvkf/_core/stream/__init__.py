"""A filter that is fed one step at a time."""
