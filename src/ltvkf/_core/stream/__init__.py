"""A filter that is fed one step at a time.

For a small model, reading and checking a call costs far more than its arithmetic. So a call of
`KalmanFilter.step`, `update` or `predict` tries three paths, the quickest first:

    unrolled  Arithmetic on Python floats, for a small model with no terms given in the call.
    planned   One kernel on arrays that stay in place, for a call like one that was seen before.
    general   The filter of whole records, on a record of one step. It takes every call.

The first two, the quick paths, take only ordinary calls: one series, in covariance form, with no S
and no diffuse state. They raise nothing. At bad input, or a step that would lose its digits, they
return None and leave the filter as it was, and the general path does the step or words the error.

`state` has what the paths share. `FixedLagSmoother` uses the unrolled path and a general one.
`Fusion` uses all three, through `half_step`.
"""
