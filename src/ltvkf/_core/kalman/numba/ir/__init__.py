"""The matrix types that kernels are written on, and how kernels are compiled and cached."""
