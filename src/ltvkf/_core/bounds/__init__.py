"""Arithmetic that bounds its own rounding, for claims that are proofs."""
