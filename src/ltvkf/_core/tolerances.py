"""The accuracy thresholds of the filters and smoothers. None of them has units.

The *terms* of a sum are the sizes of what was added up to make it. Its rounding error is about EPS
times those, so a sum that is a fraction f of its terms has lost log10(1 / f) of its sixteen digits.

`tests/kernels/test_tolerances.py` tests each threshold. Constants that only tune speed are not
here, but beside the code that uses them.
"""

import numpy as np

EPS = float(np.finfo(np.float64).eps)
TINY = float(np.finfo(np.float64).tiny)

#: The relative error that each number of a model may have gathered before it reached us: that of
#: a few dozen operations, as in a discretisation.
MODEL_RTOL = 16 * EPS
#: How far the correlations of a Q or R that a stream is given may be from symmetric or
#: semidefinite. It is half of what a `Model` allows, which so gets to judge all borderline cases.
STEP_COVARIANCE_RTOL = 5e-9

# The covariance form. See `kalman.reference.is_accurate`.

#: Under form="auto", a step must leave this fraction of its terms in every direction. It then
#: keeps nine digits, and ordinary priors and sensors do not need a slower form.
AUTO_FRACTION = 1e-7
#: The same limit as a ratio of terms to result, for the gradient and for diffuse starts.
MOST_CANCELLATION = 1 / AUTO_FRACTION
#: Under form="covariance", each variance must keep this fraction of its terms, or five digits.
FORCED_FRACTION = 1e-11
#: A belief returns to covariance form if every direction holds this fraction of the variances.
#: Without the margin over `AUTO_FRACTION`, the next step would fail again.
RETURN_FRACTION = 1e-6
#: A covariance has settled after this many steps within `SETTLED_RTOL` of one value. It then drifts
#: by less than one rounding a step, so holding it still errs no more than computing it would.
SETTLING_STEPS = 16
SETTLED_RTOL = SETTLING_STEPS * EPS
#: A running product of 1 / standard deviation moves into its logarithm outside this value and its
#: inverse. One more factor, at most 1 / √TINY, can then not overflow.
LARGEST_PRODUCT = 1e140

# Segments of a long record that are computed side by side. Each must start where the one before it
# ended. The three tolerances are in standard deviations, and differ as the two sides' methods do.

#: What a warm start may leave of its wrong first belief. Both sides ran the same recursion, so they
#: can agree to a few hundred roundings.
WARM_START_RTOL = 1e-13
#: For NumPy's smoother, which ends its warm start once a probe in a single direction is below
#: `WARM_START_RTOL`. Other directions are given ten times as much.
PROBED_JOIN_RTOL = 1e-12
#: For NumPy's filter, whose starts may come from a scan. That rounds differently, and either side
#: may have lost digits. This is a tenth of the error that `AUTO_FRACTION` allows one step.
SCANNED_JOIN_RTOL = 1e-10

# The square-root and factored forms.

#: A sum this small beside its terms is the rounding error of a short sum, and is set to zero.
CANCELLATION_RTOL = 16 * EPS
#: The same for squares, as the square-root forms keep their terms.
SQUARED_CANCELLATION_RTOL = CANCELLATION_RTOL**2
#: A variable is a function of others if eliminating them leaves only this fraction of its terms.
#: That allows for the rounding of many earlier steps, and whatever is kept has four digits.
DEPENDENCE_RTOL = 1e-12
#: An innovation's standard deviation below this fraction of its terms has under five digits, and
#: brings an AccuracyWarning.
FAINT_INNOVATION_RTOL = 1e-11
#: Exact measurements contradict each other if they differ by this fraction of their terms. It is
#: well above `DEPENDENCE_RTOL`, which decided that one repeats the other.
CONTRADICTION_RTOL = 1e-10
#: A mean goes into `Root.center` only within this many standard deviations of zero, since every
#: reflection rounds the center. At this size it is still good to 1e-12 of a standard deviation.
CENTER_LIMIT = 1e4
#: A factor's columns are ordered by size once standard deviations are this many times apart. Below
#: that, a wrong order costs two digits at most.
GRADED_STATES = 1e2
#: That order replaces Cholesky's own pivoting only while each pivot keeps this fraction of its
#: variance, or five digits.
ORDERED_PIVOT_FRACTION = 1e-11
#: Outputs are taken in order of signal-to-noise ratio, in classes that are this many bits wide.
#: Within a class the order costs under three digits, and rounding should not decide it.
SNR_CLASS_BITS = 8
#: The factored form compresses its factor when a variance has grown by this ratio, which may have
#: turned the columns parallel to three digits.
FACTOR_GROWTH_LIMIT = 1e6
#: Variances stay in this range, so that CANCELLATION_RTOL² times one cannot underflow, and sums of
#: many cannot overflow.
SMALLEST_VARIANCE, LARGEST_VARIANCE = 1e-270, 1e270

# Rounding that adds up in a mean. See `kalman.mean_rounding`.

#: The error that a mean may have, in standard deviations: five digits, as for the other warnings.
MEAN_ROUNDING_LIMIT = 1e-5
#: A state counts as exactly known if float64's spacing at its mean is this many standard
#: deviations. No change of origin could then report it to `MEAN_ROUNDING_LIMIT`.
EXACT_STATE_SPACING = 1e-3
#: Fewer roundings than this add up to about the spacing itself, which nothing can improve.
FEWEST_ROUNDINGS = 16

# Diffuse starts. See `kalman.diffuse`.

#: An angle below this is rounding. Sines and cosines of a few hundred radians are off by as much.
SMALLEST_ANGLE = 1e-13
#: The error of a least-squares row, relative to its terms. It allows for regressors that are
#: collinear only up to their own rounding.
ROW_ROUNDING = 32 * EPS
#: What each step that changes the columns X adds to that: one short product.
STEP_ROUNDING = 4 * EPS
#: With columns at the scale of their terms, a singular value below this has under five digits.
FAINT_SINGULAR_VALUE = 5e-12
#: A singular value is also faint within this factor of the estimated rounding, which in a long
#: record is the larger limit.
FAINT_MARGIN = 30.0
#: The compiled code decides a rank only if the singular values are above this. It rotates rows in
#: one at a time, which rounds more than NumPy's scan, so it stays well above the faint ones.
CLEAR_SINGULAR_VALUE = 1e-8
#: Columns whose scales are further apart than this could magnify the rounding in a null vector
#: beyond 1e-10, so the null space is then put in echelon form.
GRADED_COLUMNS = 1e6
#: δ is folded into the mean and covariance once U, at the scale of its terms, has this condition
#: number. The covariance has its square, which `RETURN_FRACTION` just accepts.
FOLD_CONDITION = 1e3
#: U must then also be this far above its rounding, since folding fixes its eight digits for good.
FOLD_MARGIN = 1e8
#: Between rotations of δ, one mode may outgrow another by this factor, which costs three digits.
MODE_SPREAD_LIMIT = 1e3
#: The finite variance that a diffuse number gets, as a fraction of the noise in the outputs that
#: see it. No row then outweighs the others by more than 100, and the smoother has little to undo.
PADDING_FRACTION = 1e-4
#: A measured column that has shrunk by this factor is dropped. It can change no result, and its
#: products would turn subnormal, which is slow.
NEGLIGIBLE_COLUMN = 1e-100

# The gradient across ill-conditioned steps. See `kalman.numpy.precise_adjoint`.

#: A replay in float64 is trusted if it reproduces the square-root filter this closely, which is
#: better than the nine digits that ordinary steps keep.
REPLAY_RTOL = 1e-10
#: In that replay, a variance below this fraction of its terms is some dozens of roundings, or zero.
REPLAY_VARIANCE_RTOL = 1e-14
#: Otherwise the replay has this many decimal digits: enough for variances that are 1e60 apart.
DECIMAL_DIGITS = 95
#: The fraction below which a variance is then zero. What is kept has fifteen digits.
DECIMAL_VARIANCE_RTOL = 1e-80
