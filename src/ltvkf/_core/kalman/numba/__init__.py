"""The numba engine. Importing anything here imports numba, so nothing does so until it is needed.

A kernel on the `Matrix` type is compiled once for all sizes, and again for the exact sizes of a
job that is large enough to repay it. A *traced* kernel is plain Python that runs once to emit its
code; see `ir.tracing`.

Kernels take plain tuples and unpack them at once, because numba is slow to recognise a named tuple
at each call. `calls` and the wrappers beside the other kernels give them NumPy's signatures.
"""
