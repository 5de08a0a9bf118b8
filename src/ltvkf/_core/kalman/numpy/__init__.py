"""The NumPy engine.

A call of NumPy costs more than a small matrix product. So the covariance form runs on a *batch*
of segments at once, with the batch as the last axis (`linalg.batch_last`). A segment is a whole
series, or one of the equal parts of a long one. Steps are loaded and stored a *chunk* at a time.
"""
