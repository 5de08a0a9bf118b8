"""The model, and its terms over a step, a range of steps or a record."""
