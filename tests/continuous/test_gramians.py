import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose

import ltvkf
from ltvkf.continuous import (
    ContinuousModel,
    check_assumptions,
    controllability_gramians,
    observability_gramians,
)
from support.continuous import Plant, covariance_error, in_units, integrate
from support.problems import seeds

few = settings(max_examples=settings.default.max_examples // 3)


def verdicts(check):
    return check.assumption_1, check.assumption_2, check.assumption_3


@few
@given(seeds, st.integers(1, 3), st.sampled_from([0, 0.5]))
def test_gramians_match_their_definitions(seed, n, wobble):
    plant, times = Plant(seed, n, wobble=wobble), [0.0, 0.7]

    def slope(t, Phi, M, W):
        back, seen = np.linalg.inv(Phi), plant.H(t) @ Phi
        return plant.F(t) @ Phi, seen.T @ seen, back @ plant.N(t) @ back.T

    paths = integrate(slope, [np.eye(n), *np.zeros((2, n, n))], [0.7, 2.2])
    Phi, M, W = (path[-1] for path in paths)
    for check, exact in [
        (observability_gramians(plant.model, 1.5, times=times), M),
        (controllability_gramians(plant.model, 1.5, times=times), W),
        (
            controllability_gramians(plant.model, 1.5, times=times, referred_to="end"),
            Phi @ W @ Phi.T,
        ),
    ]:
        assert covariance_error(check.gramians[1], exact) < 1e-9
        assert check.holds
        assert (check.scope == "all time") == (wobble == 0)
        values = np.linalg.eigvalsh(check.gramians)
        assert_allclose([check.lower, check.upper], [values.min(), values.max()], rtol=1e-6)
        worst, direction = check.gramians[times.index(check.worst_time)], check.weakest_direction
        assert_allclose(direction @ worst @ direction, check.lower, rtol=1e-6)


@few
@given(seeds, st.sampled_from([0, 0.5]))
def test_units_change_no_verdict(seed, wobble):
    plant = Plant(seed, wobble=wobble)
    model = ContinuousModel(**in_units(plant.terms(), np.array([1e-15, 1, 1e15])))
    check = check_assumptions(model, 1.5, times=[0, 1])
    assert verdicts(check) == (wobble == 0, True, True)
    assert check.observability.lower > 0


@few
@given(seeds, st.floats(-3, 1), st.booleans(), st.booleans())
def test_a_hidden_mode_is_never_passed(seed, exponent, rotated, as_function):
    """Hidden by a rotation, or as a state on which two others cancel."""
    rng = np.random.default_rng(seed)
    a, b, rate = rng.uniform(0.1, 3, 3)
    F, G = np.array([[-rate, 0, 0], [0, -rate - 1, 1], [0, 0, -1]]), np.array([0, a, b])
    if rotated:
        turn = np.linalg.qr(rng.normal(size=(3, 3)))[0]
        F, G = turn @ F @ turn.T, turn @ G
    else:
        F, G = np.array([[-1, b, -a], [0, -rate, 0], [0, 0, -rate]]), np.array([0, a, b])
        F[1:, 1:] += np.outer([1, 1], [b, -a]) + np.outer([a, b], [1, 0])
    window, wrap = 10**exponent, (lambda M: lambda t: M) if as_function else (lambda M: M)
    driven = ContinuousModel(wrap(F), 1, 1, 1, G=G)
    for end in ("start", "end"):
        check = controllability_gramians(driven, window, times=[0], referred_to=end)
        assert (check.holds, check.lower) == (False, 0)
    assert not observability_gramians(ContinuousModel(wrap(F.T), G, 1, 1), window, times=[0]).holds


def test_a_sensor_that_fails_is_found():
    model = ContinuousModel(
        np.zeros((2, 2)), lambda t: [np.cos(min(t, 3)), np.sin(min(t, 3))], 1, 1
    )
    assert observability_gramians(model, 1, times=[0, 1, 2]).holds
    check = observability_gramians(model, 1, times=[0, 1, 2, 3])
    assert (check.holds, check.worst_time) == (False, 3)
    assert "from t = 3 to 4 is singular" in check.reasons[0] == check.reason
    assert_allclose(abs(check.weakest_direction @ [-np.sin(3), np.cos(3)]), 1)


def test_a_constant_model_is_judged_whatever_the_window():
    model = ContinuousModel(np.diag([-1.0, -2, -3]), [1, 1, 1], 1, 1)
    check = observability_gramians(model, 1e-9)
    assert (check.holds, check.lower) == (True, 0)


def test_stiff_models_are_checked_at_the_end_of_the_window():
    model = ContinuousModel([[-1e8, 1e8], [0, -1]], [1, 0], 1, 1)
    assert verdicts(check_assumptions(model, 1)) == (True, True, True)
    with pytest.raises(ltvkf.NumericalError, match="overflows"):
        controllability_gramians(model, 1)


@pytest.mark.parametrize(
    ("H", "Q", "P0", "expected", "reasons"),
    [
        ([1, 0], [0, 1], 0, (True, True, True), 0),
        ([0, 1], [0, 1], 1, (False, False, False), 1),
        ([1, 0], [1, 0], [0, 1], (False, False, True), 1),
        ([1, 0], [1, 0], [1, 0], (False, False, False), 2),
        ([1, 0], 0, [[1, -1], [-1, 1]], (False, False, False), 2),
    ],
)
def test_assumptions(H, Q, P0, expected, reasons):
    check = check_assumptions(ContinuousModel([[0, 1], [0, 0]], H, Q, 4), 1, P0=P0)
    assert (verdicts(check), len(check.reasons), check.scope) == (expected, reasons, "all time")
    assert_allclose([check.bounds[name] for name in ("F", "R", "inv(R)")], [1, 4, 0.25])


def test_noise_that_stops_leaves_assumption_3():
    model = ContinuousModel(0, 1, lambda t: float(t < 1), 1)
    check = check_assumptions(model, 1, times=[0, 1, 2])
    assert verdicts(check) == (False, False, True)
    assert check.scope == "the given windows only, from t = 0 to 3"


def test_bad_input():
    model = ContinuousModel(0, lambda t: 1, 1, 1)
    with pytest.raises(ltvkf.InputError, match="H is a function, so times"):
        observability_gramians(model, 1)
    for window in (0, -1, np.inf):
        with pytest.raises(ltvkf.InputError, match="window must be"):
            controllability_gramians(model, window)


def test_the_unit_of_a_duration_is_checked():
    model = ContinuousModel(F=-1, H=1, Q=1, R=1)
    with pytest.raises(ltvkf.InputError, match="unit must be one of"):
        observability_gramians(model, np.timedelta64(1, "D"), unit="days")
