import math

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose, assert_array_equal

import ltvkf
from ltvkf.continuous import discretize
from support.continuous import Plant, covariance_error, in_units, integrate, van_loan
from support.problems import TRANSITIONS, seeds

kinds = st.sampled_from(TRANSITIONS)
few = settings(max_examples=settings.default.max_examples // 3)


def accepted(sampled):
    assert_array_equal(sampled.Q, sampled.Q.mT)
    return ltvkf.Model(sampled.A, np.ones(sampled.A.shape[-1]), sampled.Q, 1, B=sampled.B)


def test_zero_and_very_long_intervals():
    sampled = discretize(-1, 2, [0, 0, np.log(2), 1000, 1e300], B=1)
    assert_allclose(sampled.A.ravel(), [1, 0.5, 0, 0], rtol=1e-15)
    assert_allclose(sampled.Q.ravel(), [0, 0.75, 1, 1], rtol=1e-15)
    assert_allclose(sampled.B.ravel(), [0, 0.5, 1, 1], rtol=1e-15)
    assert repr(sampled) == "Discretization(intervals=4, states=1, inputs=1)"


@pytest.mark.parametrize("F", [-np.eye(2), lambda t: -np.eye(2)])
@pytest.mark.parametrize("times", [[5], [5, 5]])
def test_records_in_which_no_time_passes(F, times):
    sampled = discretize(F, 0.3, times)
    assert_array_equal(sampled.A, np.tile(np.eye(2), (len(times) - 1, 1, 1)))
    assert not sampled.Q.any()
    assert sampled.B is None


@few
@given(seeds, st.integers(1, 3), kinds, st.floats(-8, 1))
def test_constant_matrices_match_high_precision_in_any_units(seed, n, kind, exponent):
    plant = Plant(seed, n, wobble=0, kind=kind)
    units = 10 ** np.random.default_rng(seed).uniform(-12, 12, n)
    h = 10**exponent
    sampled = discretize(times=[0, h, 3 * h], **in_units(plant.terms("FQGB"), units))
    A, Q, B = van_loan(plant.F(0), plant.N(0), plant.B(0), h)
    assert_allclose(sampled.A[0] / units[:, None] * units, A, 0, 1e-13 * np.abs(A).max())
    assert_allclose(sampled.B[0] / units[:, None], B, 0, 1e-13 * np.abs(B).max())
    assert covariance_error(sampled.Q[0] / np.outer(units, units), Q) < 1e-12
    accepted(sampled)


@pytest.mark.parametrize(
    ("n", "as_function", "rtol"), [(2, False, 1e-14), (12, False, 1e-14), (7, True, 1e-9)]
)
def test_integrator_chains_are_accurate_in_every_entry(n, as_function, rtol):
    F, last = np.eye(n, k=1), np.eye(n)[-1]
    times = [0, 1e-9, 1e-3, 1, 1e5]
    sampled = discretize((lambda t: F) if as_function else F, 1, times, G=last)
    order = np.arange(n)[::-1]
    factorials = np.array([math.factorial(k) for k in order], dtype=float)
    power = order + order[:, None] + 1
    exact = np.diff(times)[:, None, None] ** power / power / np.outer(factorials, factorials)
    assert_allclose(sampled.Q, exact, rtol=rtol)
    accepted(sampled)


def test_slow_modes_keep_their_digits_beside_fast_ones():
    fast, slow, h = 1e12, 1e-3, 700.0
    sampled = discretize([[-fast, 0], [fast, -slow]], [0, 1], [0, h])
    decay = np.exp(-slow * h)
    assert_allclose(sampled.A[0], [[0, 0], [decay * fast / (fast - slow), decay]], rtol=1e-13)
    assert_allclose(sampled.Q[0, 1, 1], (1 - decay**2) / (2 * slow), rtol=1e-13)
    assert_allclose(discretize(-1, 1, [0, 500]).A.ravel(), np.exp(-500), rtol=1e-12)


def test_many_intervals_in_any_order_of_length():
    times = np.cumsum(np.random.default_rng(0).lognormal(0, 3, 40_000))
    sampled = discretize(-0.01, 2, times)
    assert_allclose(sampled.Q.ravel(), -100 * np.expm1(-0.02 * np.diff(times)), rtol=1e-13)


@given(seeds)
def test_a_variance_that_cancels_to_zero_is_accepted_and_spoils_no_other(seed):
    """The last state integrates a difference of two that the same noise drives."""
    rng = np.random.default_rng(seed)
    a, b, rate = rng.uniform(0.1, 3, 3)
    F = [[-rate, 0, 0], [0, -rate, 0], [b, -a, -rng.uniform()]]
    times = np.cumsum(rng.lognormal(0, 2, 50))
    sampled = discretize(F, 1, times, G=[a, b, 0])
    accepted(sampled)
    variance = -np.expm1(-2 * rate * np.diff(times)) / (2 * rate)
    assert_allclose(
        sampled.Q[:, :2, :2], np.multiply.outer(variance, np.outer([a, b], [a, b])), 1e-11
    )


@few
@given(seeds, st.integers(1, 4), kinds)
def test_functions_match_direct_integration_in_any_units(seed, n, kind):
    plant, times = Plant(seed, n, kind=kind), [0.3, 0.31, 0.31, 1.0, 4.0]
    units = 10 ** np.random.default_rng(seed).uniform(-12, 12, n)
    sampled = discretize(times=times, **in_units(plant.terms("FQGB"), units))
    accepted(sampled)

    def slope(t, A, Q, B):
        F = plant.F(t)
        return F @ A, F @ Q + Q @ F.T + plant.N(t), F @ B + plant.B(t)

    for k in (2, 3):
        paths = integrate(slope, [np.eye(n), np.zeros((n, n)), np.zeros((n, 2))], times[k : k + 2])
        A, Q, B = (path[-1] for path in paths)
        assert_allclose(sampled.A[k] / units[:, None] * units, A, 0, 1e-9 * np.abs(A).max())
        assert_allclose(sampled.B[k] / units[:, None], B, 0, 1e-9 * np.abs(B).max())
        assert covariance_error(sampled.Q[k] / np.outer(units, units), Q) < 1e-9


@pytest.mark.parametrize("length", [0.5, 1e6])
def test_stiff_function_over_short_and_very_long_intervals(length):
    """Scaling F and Q by the same function of time only changes the clock."""
    F, N = np.array([[-1e7, 1e7], [0, -1.0]]), np.diag([1e7, 1.0])
    sampled = discretize(
        lambda t: F * (1 + 1 / (1 + t)), lambda t: N * (1 + 1 / (1 + t)), [0, length]
    )
    exact = discretize(F, N, [0, length + np.log1p(length)])
    assert_allclose(sampled.A, exact.A, atol=1e-9)
    assert covariance_error(sampled.Q, exact.Q) < 1e-9


def test_a_mode_that_decays_and_grows_again():
    assert_allclose(discretize(lambda t: -200 * np.cos(t), 0, [0, np.pi]).A.ravel(), 1, rtol=1e-9)


def test_growth_after_a_stiff_decay_is_not_trusted():
    with pytest.warns(ltvkf.AccuracyWarning, match="stiff decay is followed by growth"):
        discretize(lambda t: -1e9 if t < 1e-7 else 1.0, 0, [0, 100])


@pytest.mark.parametrize("stiffness", [1, 1e6])
def test_jumps_inside_an_interval_at_a_timestamp_and_as_a_stack(stiffness):
    F = np.array([[[-stiffness, stiffness], [0, -1]], [[-9 * stiffness, stiffness], [1, -2]]])
    first, second = discretize(F[0], 1, [0, 0.3]), discretize(F[1], 1, [0.3, 1])

    def switched(t):
        return F[int(t >= 0.3)]

    for given_as in (switched, F):
        apart = discretize(given_as, 1, [0, 0.3, 1])
        assert_allclose(apart.A, [first.A[0], second.A[0]], atol=1e-9)
        assert covariance_error(apart.Q, np.array([first.Q[0], second.Q[0]])) < 1e-9
    across = discretize(switched, 1, [0, 1])
    assert covariance_error(across.Q, second.A @ first.Q @ second.A.mT + second.Q) < 1e-9


def test_max_step_finds_a_pulse():
    sampled = discretize(0, lambda t: float(0.55 < t < 0.56), [0, 1], max_step=0.01)
    assert_allclose(sampled.Q.ravel(), 0.01, rtol=1e-8)


def test_a_function_may_reuse_its_buffer_and_return_shorthands():
    buffer = np.zeros((2, 2))

    def F(t):
        buffer[0, 1] = 2 * t
        return buffer

    sampled = discretize(F, lambda t: [0, t], [0, 1], B=lambda t: [0, 1])
    assert_allclose(sampled.A[0], [[1, 1], [0, 1]])
    assert_allclose(sampled.Q[0], [[1 / 6, 1 / 4], [1 / 4, 1 / 2]])
    assert_allclose(sampled.B[0], [[2 / 3], [1]])


@pytest.mark.parametrize("F", [1, lambda t: 1])
def test_overflow_names_the_interval(F):
    with pytest.raises(ltvkf.NumericalError, match="interval 1, from t = 1 to 1000"):
        discretize(F, 1, [0, 1, 1000])


def test_one_interval_that_overflows_spoils_no_other():
    with pytest.raises(ltvkf.NumericalError, match="interval 2,"):
        discretize(np.eye(2, k=1), 1, [0, 0, 1, 1e200])


def test_a_lost_phase_is_reported():
    with pytest.warns(ltvkf.AccuracyWarning, match="radians"):
        discretize([[0, 1], [-1, 0]], 1, [0, 1e14])


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"F": np.ones((2, 3))}, r"F has shape \(2, 3\)"),
        ({"F": [[0, np.nan], [0, 0]]}, r"F\[0, 1\] is nan"),
        ({"F": np.zeros((5, 2, 2))}, "F has 5 rows over time, but times has 3"),
        ({"F": None}, "F is None"),
        ({"F": []}, "F is empty"),
        ({"F": lambda t: np.eye(2 + (t > 1))}, r"F\(1[.\d]*\) has shape \(3, 3\)"),
        ({"F": lambda t: np.eye(2) * (1j if t > 1 else 1)}, r"F\(1[.\d]*\) must hold real"),
        ({"F": lambda t: np.full((2, 2), np.inf if t > 1 else 0)}, r"F\(1[.\d]*\)\[0, 0\] is inf"),
        ({"Q": [[1, 2], [2, 1]]}, "Q is not positive semidefinite"),
        ({"Q": lambda t: 1 - t}, r"Q\(1[.\d]*\) is not positive semidefinite"),
        ({"G": np.ones((3, 1))}, r"G has shape \(3, 1\)"),
        ({"B": [1, 2, 3]}, r"B has shape \(3,\)"),
        ({"rtol": 0}, "rtol must be"),
        ({"max_step": -1}, "max_step must be"),
        ({"Q": lambda t: 1, "max_step": 1e-12}, "the limit is"),
    ],
)
def test_bad_input(arguments, message):
    with pytest.raises(ltvkf.InputError, match=message):
        discretize(**{"F": np.eye(2), "Q": 1, "times": [0, 1, 2]} | arguments)


@pytest.mark.parametrize("dt", [0.25, np.array(0.25), np.timedelta64(250, "ms"), 0])
def test_a_single_interval_gives_plain_matrices(dt):
    F, B, h = np.array([[0, 1], [-2, -0.5]]), np.array([[0], [1.0]]), 0.25 * bool(dt)
    sampled = discretize(F, [0, 3], dt, B=B)
    expected = van_loan(F, np.diag([0.0, 3]), B, h)
    for found, exact in zip((sampled.A, sampled.Q, sampled.B), expected, strict=True):
        np.testing.assert_allclose(found, exact, rtol=1e-14, strict=True)
    assert sampled.intervals == h


@pytest.mark.parametrize("dt", [-1, np.nan, np.inf, None, np.datetime64("2025-01-01")])
def test_a_single_interval_must_be_a_length(dt):
    with pytest.raises(ltvkf.InputError, match="times"):
        discretize(0, 1, dt)
