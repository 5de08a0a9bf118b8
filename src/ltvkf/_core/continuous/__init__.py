"""From a differential equation to the windows of its intervals: sampling, with or without data."""
