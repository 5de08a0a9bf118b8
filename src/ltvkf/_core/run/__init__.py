"""A filter on its way through a record: the choice of form and engine, and the results."""
