"""Linear algebra that knows nothing of filters."""
