"""Each threshold lies between a case that it must accept and one that it must refuse.

Those that no small case isolates are held to the arithmetic that their comments give as a reason.
"""

import math
import re
import warnings
from pathlib import Path

import mpmath
import numpy as np
import pytest
import scipy.linalg

from ltvkf import AccuracyWarning, ContradictionError, Model, kalman_filter
from ltvkf._core import tolerances as t
from ltvkf._core.kalman import beliefs, step_table
from ltvkf._core.kalman.diffuse.columns import without_rounded_angles
from ltvkf._core.kalman.diffuse.information import solve
from ltvkf._core.kalman.mean_rounding import RoundingMemory, spacings
from ltvkf._core.kalman.numpy.blas_step import blas_step
from ltvkf._core.kalman.numpy.ill_conditioned import safe_whitener
from ltvkf._core.kalman.records import Information, Moments
from ltvkf._core.linalg.stacks import factor_semidefinite
from ltvkf._core.run.driver import GUARDS, Run


def correlated(gap, spreads=(1.0, 1.0)):
    return (np.array([[1, 1 - gap], [1 - gap, 1]]) * np.outer(spreads, spreads))[None]


def filtered(model, y, P0, **options):
    """The result, and whether it came without an AccuracyWarning."""
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always", AccuracyWarning)
        return kalman_filter(model, y, 0, P0, engine="numpy", **options), not caught


def stream_accepts_an_excess_correlation(excess):
    table = step_table.StepTable(step_table.StepShape(2, 0, 2, 0, has_G=False))
    table.slots["A"][:], table.slots["Q"][:] = np.eye(2), correlated(-excess)[0]
    before = np.array([0.0, 0, 1, 0, 0, 1])
    return blas_step(table, GUARDS["auto"])(before, np.empty(6), step_table.NEW_Q) == 0


def auto_keeps_the_covariance_form(P0):
    return filtered(Model(1, 1, 1, 1), [0, 0], P0)[0].form == "covariance"


def forced_form_is_silent(P0):
    return filtered(Model(1, 1, 1, 1), [0, 0], P0, form="covariance")[1]


def whitener_is_used(terms):
    return safe_whitener(np.ones((1, 1, 1)), np.ones((1, 1), bool), np.full((1, 1), terms))[1].all()


def returns_to_covariance_form(gap):
    root = beliefs.to_root(Moments(np.zeros((1, 2)), correlated(gap)))
    return Run(root, "auto", "numpy", 1)._holds_covariance()


def joins(tolerance):
    def within(distance):
        first = Moments(np.zeros((1, 2)), correlated(0.5))
        return beliefs.agree(first, first._replace(mean=first.mean + distance), tolerance).all()

    return within


def difference_is_zero(difference):
    return not beliefs.clean_product(np.array([[1.0, -1.0]]), np.array([[1 + difference], [1]]))


def twin_sensors(difference, R, y=(0.0, 0.0)):
    return filtered(Model(np.eye(2), [[1, 1], [1, 1 + difference]], 0, R), [y], 1, form="sqrt")


def exact_sensor_is_a_repeat(difference):
    return twin_sensors(difference, 0)[0].filtered.std.min() > 0.5


def precise_twin_is_silent(difference):
    return twin_sensors(difference, difference**2)[1]


def exact_sensors_may_differ(difference):
    try:
        return bool(twin_sensors(0, 0, (1, 1 + difference)))
    except ContradictionError:
        return False


def mean_moves_into_the_center(deviations):
    return beliefs.to_root(Moments(np.full((1, 1), deviations), np.ones((1, 1, 1)))).center.any()


def factor_keeps_its_own_order(ratio, gap=0.5):
    cov = correlated(gap, (1.0, ratio))
    return (
        beliefs.to_root(Moments(np.zeros((1, 2)), cov)).factor == factor_semidefinite(cov)
    ).all()


def rounding_is_harmless(spacing, steps):
    return not RoundingMemory(np.array([spacing]), np.array([steps]), None, None).could_matter()


def state_is_uncertain(spacing):
    return spacings(np.array([spacing / t.EPS]), np.ones(1)).all()


def angle_is_rounding(angle):
    c, s = np.cos(angle), np.sin(angle)
    return without_rounded_angles(np.array([[[[c, -s], [s, c]]]]))[0, 0, 0, 1] == 0


def posterior(pivot, rounding=0.0):
    triangle = np.array([[[1.0, 1, 0], [0, pivot, 0], [0, 0, 0]]])
    return solve(Information(triangle, np.ones((1, 2)), np.full((1, 2), rounding)))


#: For each threshold: a question, a value at which the answer is yes, and one at which it is no.
CASES = {
    "STEP_COVARIANCE_RTOL": (stream_accepts_an_excess_correlation, 1e-10, 1e-8),
    "AUTO_FRACTION": (auto_keeps_the_covariance_form, 1e6, 1e8),
    "MOST_CANCELLATION": (whitener_is_used, 1e6, 1e8),
    "FORCED_FRACTION": (forced_form_is_silent, 1e10, 1e12),
    "RETURN_FRACTION": (returns_to_covariance_form, 1e-5, 2e-7),
    "WARM_START_RTOL": (joins(t.WARM_START_RTOL), 100 * t.EPS, 1e-12),
    "PROBED_JOIN_RTOL": (joins(t.PROBED_JOIN_RTOL), 2 * t.WARM_START_RTOL, 1e-11),
    "SCANNED_JOIN_RTOL": (joins(t.SCANNED_JOIN_RTOL), 1e-11, t.EPS / t.AUTO_FRACTION),
    "CANCELLATION_RTOL": (difference_is_zero, 4 * t.EPS, 1e-13),
    "DEPENDENCE_RTOL": (exact_sensor_is_a_repeat, 1e-13, 1e-10),
    "FAINT_INNOVATION_RTOL": (precise_twin_is_silent, 1e-9, 3e-12),
    "CONTRADICTION_RTOL": (exact_sensors_may_differ, 1e-11, 1e-8),
    "CENTER_LIMIT": (mean_moves_into_the_center, 1e3, 1e5),
    "GRADED_STATES": (factor_keeps_its_own_order, 10.0, 1e3),
    "ORDERED_PIVOT_FRACTION": (lambda gap: factor_keeps_its_own_order(1e6, gap), 1e-13, 1e-10),
    "MEAN_ROUNDING_LIMIT": (lambda error: rounding_is_harmless(error / 1e3, 1e3), 1e-6, 1e-4),
    "FEWEST_ROUNDINGS": (lambda steps: rounding_is_harmless(1e-4, steps), 4, 64),
    "EXACT_STATE_SPACING": (state_is_uncertain, 1e-4, 1e-2),
    "SMALLEST_ANGLE": (angle_is_rounding, 101 * np.pi, 1e-12),
    "ROW_ROUNDING": (lambda pivot: posterior(pivot).rank < 2, 4 * t.EPS, 1e-13),
    "FAINT_SINGULAR_VALUE": (lambda pivot: posterior(pivot).is_determined, 1e-10, 1e-12),
    "FAINT_MARGIN": (lambda pivot: posterior(pivot, 1e-9).is_determined, 1e-6, 1e-8),
}

#: For each of the others: a quantity that its reason is about, and the range that this must be in.
REASONS = {
    "EPS": (np.spacing(1.0) / t.EPS, 1, 1),
    "TINY": (2.0**-1022 / t.TINY, 1, 1),
    "SQUARED_CANCELLATION_RTOL": (t.SQUARED_CANCELLATION_RTOL / t.CANCELLATION_RTOL**2, 1, 1),
    # The drift of a settled covariance, in roundings per step.
    "SETTLED_RTOL": (t.SETTLED_RTOL / t.SETTLING_STEPS / t.EPS, 0.25, 1),
    "SETTLING_STEPS": (t.SETTLING_STEPS, 8, 64),
    "LARGEST_PRODUCT": (t.LARGEST_PRODUCT / math.sqrt(t.TINY), 1e250, np.finfo(float).max),
    "SMALLEST_VARIANCE": (t.SMALLEST_VARIANCE * t.CANCELLATION_RTOL**2, t.TINY, 1e-290),
    "LARGEST_VARIANCE": (t.LARGEST_VARIANCE * t.SMALLEST_VARIANCE, 0.5, 2),
    # Each of these is the factor by which rounding errors may grow.
    "SNR_CLASS_BITS": (2.0 ** min(t.SNR_CLASS_BITS, 100), 10, 1e3),
    "FACTOR_GROWTH_LIMIT": (math.sqrt(t.FACTOR_GROWTH_LIMIT), 1e2, 1e4),
    "MODE_SPREAD_LIMIT": (t.MODE_SPREAD_LIMIT, 1e2, 1e4),
    "PADDING_FRACTION": (t.PADDING_FRACTION**-0.5, 10, 1e3),
    # These must stand in a ratio to another threshold.
    "CLEAR_SINGULAR_VALUE": (t.CLEAR_SINGULAR_VALUE / t.FAINT_SINGULAR_VALUE, 1e2, 1e5),
    "FOLD_CONDITION": (t.FOLD_CONDITION**2 * t.RETURN_FRACTION, 0.01, 1.01),
    "FOLD_MARGIN": (t.FOLD_MARGIN * t.EPS / t.AUTO_FRACTION, 0.01, 10),
    "GRADED_COLUMNS": (t.GRADED_COLUMNS * t.EPS, 1e-11, t.EPS / t.AUTO_FRACTION),
    "NEGLIGIBLE_COLUMN": (t.NEGLIGIBLE_COLUMN**2, t.TINY / t.EPS**2, t.EPS**8),
    "REPLAY_RTOL": (t.REPLAY_RTOL * t.AUTO_FRACTION / t.EPS, 1e-3, 1),
    "REPLAY_VARIANCE_RTOL": (t.REPLAY_VARIANCE_RTOL / t.EPS, 10, 1e3),
    # The digits that are left of variances 1e60 apart, and of the smallest that is kept.
    "DECIMAL_DIGITS": (t.DECIMAL_DIGITS - 60, 16, 60),
    "DECIMAL_VARIANCE_RTOL": (t.DECIMAL_DIGITS + math.log10(t.DECIMAL_VARIANCE_RTOL), 14, 17),
}


@pytest.mark.parametrize("name", CASES)
def test_a_threshold_separates_its_cases(name):
    question, yes, no = CASES[name]
    assert question(yes)
    assert not question(no)


@pytest.mark.parametrize("name", REASONS)
def test_a_threshold_meets_its_reason(name):
    quantity, lowest, highest = REASONS[name]
    assert lowest <= quantity <= highest


def test_MODEL_RTOL_covers_a_discretisation():
    F = np.random.default_rng(0).normal(size=(4, 4)) / 4
    with mpmath.workdps(40):
        gap = mpmath.expm(mpmath.matrix(F)) - mpmath.matrix(scipy.linalg.expm(F))
    error = max(float(abs(entry)) for entry in gap)
    assert error < t.MODEL_RTOL < 300 * error


def test_STEP_ROUNDING_covers_repeated_rotations():
    angles, steps = np.arange(1, 20) / 7, 1000
    A = np.array([[np.cos(angles), -np.sin(angles)], [np.sin(angles), np.cos(angles)]]).T
    X = np.eye(2)
    for _ in range(steps):
        X = A @ X
    error = np.abs(np.linalg.norm(X, axis=1) - 1).max()
    assert error < steps * t.STEP_ROUNDING < 300 * error


def test_every_threshold_is_tested():
    alone = re.findall(r"def test_([A-Z_]+)_[a-z]", Path(__file__).read_text("utf-8"))
    assert {*CASES, *REASONS, *alone} == set(filter(str.isupper, vars(t)))
