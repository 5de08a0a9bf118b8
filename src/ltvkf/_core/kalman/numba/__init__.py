"""The numba engine. Importing anything here imports numba, so nothing does so until it is needed.

Each kernel is written once, on the `Matrix` type. It is compiled once for all sizes, and again
for the exact sizes of a job that is large enough to repay it.
"""
