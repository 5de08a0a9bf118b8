"""Pieces of steps, which are inlined into the kernels."""
