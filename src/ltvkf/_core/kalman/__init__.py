"""The recursions, arrays in and arrays out. `reference` states them, and two engines run them.

Beside the letters of `reference`, these words are used throughout:

belief
    A Gaussian estimate of the state: `Moments`, `Root` or `Diffuse`.
block
    The model and the data over consecutive steps, for all series: a `Block`.
terms
    The sizes of what was added up to make a number. Its rounding error is about eps times those.
ill-conditioned step
    One that fails `reference.is_accurate` and that the factored form cannot take either.
backward information
    De Jong's r and N: what later measurements tell of a predicted state.
source, loading
    In square-root form, a variable is a sum of independent sources of unit variance, each times a
    loading. The loadings are the entries of a factor of the covariance.
backward conditional
    The distribution of one step's sources given the next step's. Square-root smoothers use it.
segment, warm start
    A long record is split into segments of consecutive steps, which are computed side by side. A
    warm start finds a segment's first belief by filtering from a guess until that is forgotten.
"""
