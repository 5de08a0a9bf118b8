"""Nonlinear sensors, against filterpy's extended filter and the maximum of the posterior."""

import numpy as np
import pytest
import scipy.optimize
from filterpy.common import van_loan_discretization
from filterpy.kalman import ExtendedKalmanFilter
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose

import ltvkf
from ltvkf import Fusion, InputError, Sensor, fuse
from support.fusion import feed
from support.problems import seeds

F, G, R = np.eye(4, k=2), 0.3 * np.eye(4, 2, -2), np.diag([0.25, 1e-4])


def polar(x, station=(0, 0)):
    east, north = x[:2] - station
    return np.array([np.hypot(east, north), np.arctan2(north, east)])


def polar_jacobian(x, station=(0, 0)):
    east, north = x[:2] - station
    r = np.hypot(east, north)
    return np.array([[east / r, north / r, 0, 0], [-north / r**2, east / r**2, 0, 0]])


def turn(a, b):
    return np.array([a[0] - b[0], np.angle(np.exp(1j * (a[1] - b[1])))])


@settings(max_examples=8)
@given(seeds, st.booleans())
def test_range_and_bearing_agree_with_filterpy(seed, differences):
    rng, x0 = np.random.default_rng(seed), np.array([-30.0, 4, 0, -1])
    events = []
    for t in np.cumsum(rng.uniform(0.1, 0.5, 30)):  # The bearing passes through ±π.
        station = rng.normal(size=2)
        y = polar(x0[:2] + t * x0[2:], station) + np.sqrt(R) @ rng.normal(size=2)
        events.append((t, "radar", turn(y, [0, 0]), {"context": station}))
    assert np.ptp([event[2][1] for event in events]) > 6

    peer, before, means, covs = ExtendedKalmanFilter(4, 2), 0, [], []
    peer.x, peer.P, peer.R = x0.copy(), 4 * np.eye(4), R
    for t, _, y, options in events:
        (peer.F, peer.Q), before = van_loan_discretization(F, G, t - before), t
        peer.predict()
        station = (options["context"],)
        peer.update(y, polar_jacobian, polar, args=station, hx_args=station, residual=turn)
        means.append(peer.x), covs.append(peer.P)

    jacobian = None if differences else polar_jacobian
    sensors = {"radar": Sensor(h=polar, jacobian=jacobian, R=R, angles=[1])}
    arrivals = sorted(events, key=lambda event: event[0] + rng.random())
    fusion = feed(Fusion(F, 1, sensors, x0, 4, G=G, engine="numpy"), arrivals)
    fused = fuse(F, 1, sensors, arrivals, x0, 4, G=G, engine="numpy")
    assert_allclose(fusion.estimate().mean, means[-1], atol=1e-9)
    assert_allclose(fused.filtered.mean, means, atol=1e-9)
    assert_allclose(fused.filtered.cov, covs, atol=1e-9)
    assert (fused.smoothed.std <= fused.filtered.std * (1 + 1e-12)).all()


def test_the_linearised_model_is_certified_and_diagnosed():
    rng, sensors = np.random.default_rng(0), {"radar": Sensor(h=polar, R=R, angles=1)}
    motion = ltvkf.discretize(F, 1, 0.2, G=G)
    x0 = [200.0, 100, 0, 0]
    states = ltvkf.simulate(ltvkf.Model(motion.A, 1, motion.Q, 1), 200, x0, 1, rng=rng).states
    events = [
        (0.2 * k, "radar", rng.multivariate_normal(polar(x), R)) for k, x in enumerate(states)
    ]
    fused = fuse(F, 1, sensors, events, x0, 1, G=G, engine="numpy")
    assert ltvkf.certify(fused.model, observed=fused.observed).holds
    assert ltvkf.diagnostics.summary(fused.result).holds
    assert fused.statistics["radar"].mean_nis == pytest.approx(1, abs=0.2)


@pytest.mark.parametrize("gate", [None, 0.9999])
def test_iterating_finds_the_maximum_of_the_posterior(gate):
    x0, y = np.array([10.0, 0, 0, 0]), np.array([10.0, 1.2])

    def residuals(x):
        return np.r_[(x - x0) / 3, turn(y, polar(x)) / np.sqrt(R.diagonal())]

    best = scipy.optimize.least_squares(residuals, x0, xtol=1e-15, ftol=1e-15, gtol=1e-15)
    sensor = Sensor(h=polar, R=R, angles=[1], iterations=50, gate=gate)
    found = feed(Fusion(F, 0, {"radar": sensor}, x0, 9), [(0, "radar", y)]).estimate()
    assert_allclose(found.mean, best.x, atol=1e-7)
    assert_allclose(found.cov, np.linalg.inv(best.jac.T @ best.jac), atol=1e-6)


@pytest.mark.parametrize(
    ("h", "slope", "x", "std"),
    [
        (np.sin, 1, 0.0, 1e6),  # The prior is far wider than the function's features.
        (lambda x: np.sin(1e9 * x), 1e9 * np.cos(1), 1e-9, 1e-10),
        (lambda x: np.hypot(x - 6.4e6, 4), 0.6, 6.4e6 + 3, 1.0),  # The state is far from zero,
        (lambda x: np.hypot(x + 1.2e7, 1.6e7), 0.6, 0.0, 10.0),  # or the output is.
        (np.sqrt, 50, 1e-4, 1.0),  # A long step leaves the domain.
        (np.exp, np.e, 1.0, 0.0),
        (np.exp, np.e, 1.0, np.inf),
    ],
)
def test_differences_suit_any_scale(h, slope, x, std):
    fused = fuse(0, 0, {"s": Sensor(h=h, R=1)}, [(0, "s", h(x))], x, std**2, engine="numpy")
    assert fused.model.C.item() == pytest.approx(slope, rel=2e-7)


def test_a_linear_sensor_of_an_angle_is_wrapped():
    fusion = Fusion(0, 0, {"compass": Sensor(1, 1, angles=[0])}, 6 * np.pi + 3.1, 1)
    assert fusion.add(0, "compass", -3.1).innovation == pytest.approx(2 * np.pi - 6.2)
    assert fusion.estimate().mean == pytest.approx(7 * np.pi)


@pytest.mark.parametrize(
    ("sensor", "error", "message"),
    [
        (Sensor(h=lambda x: x, R=1), InputError, "gives 4 outputs, but y has 2"),
        (Sensor(h=lambda x: [np.nan, 0], R=1), InputError, "must be finite"),
        (Sensor(h=lambda x: np.sqrt(x[:2] - 1), R=1), InputError, "Give the sensor a jacobian"),
        (
            Sensor(h=polar, jacobian=lambda x: np.eye(2), R=1),
            InputError,
            r"jacobian\(s\) has shape",
        ),
        (Sensor(h=polar, R=np.eye(3)), InputError, r"must be \(3,\)"),
        (Sensor(h=lambda x: x.fill(7) or 1 / 0, R=1), ZeroDivisionError, "zero"),
    ],
)
def test_a_faulty_function_changes_nothing(sensor, error, message):
    fusion = Fusion(F, 0, {"s": sensor}, 1, 1)
    with pytest.raises(error, match=message):
        fusion.add(0, "s", [1, 1])
    assert fusion.statistics["s"].count == 0
    assert (fusion.estimate().mean == 1).all()


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"R": 1}, "matrix C or a function h"),
        ({"C": 1, "h": polar, "R": 1}, "not both"),
        ({"C": 1}, "R is None"),
        ({"C": 1, "R": [[1, 2], [2, 1]]}, "semidefinite"),
        ({"C": np.nan, "R": 1}, "finite"),
        ({"C": 1, "R": 1, "jacobian": polar}, "for a sensor with h"),
        ({"h": 3, "R": 1}, "must be a function"),
        ({"h": polar, "R": 1, "angles": [False, True]}, "whole number"),
        ({"h": polar, "R": 1, "iterations": 0}, "at least 1"),
        ({"C": 1, "R": 1, "gate": 9}, "below 1"),
    ],
)
def test_a_bad_sensor_is_refused(arguments, message):
    with pytest.raises(InputError, match=message):
        Sensor(**arguments)


@pytest.mark.parametrize(
    ("h", "angles", "x0"),
    [
        (lambda x: np.hypot(*x), (), [0, 0]),
        (lambda x: np.hypot(*(x - 6.4e6)), (), [6.4e6, 6.4e6]),
        (lambda x: np.arctan2(x[1], x[0]), 0, [0, 0]),
        (lambda x: np.arctan2(x[1], x[0]), (), [-50, 0]),  # The angle was not declared.
        (lambda x: np.sign(x[0]), (), [0, 3]),
    ],
)
@pytest.mark.parametrize("P0", [1e-4, 1e4, np.inf])
def test_a_corner_or_a_jump_is_reported(h, angles, x0, P0):
    fusion = Fusion(0, 0, {"s": Sensor(h=h, R=1, angles=angles)}, x0, P0, engine="numpy")
    with pytest.warns(ltvkf.AccuracyWarning, match="'s' has a corner or a jump in output 0"):
        fusion.add(0, "s", 1)


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize(
    ("h", "angles", "x0", "slopes"),
    [
        (lambda x: np.hypot(*x), (), [0, 1e-3], [0, 1]),
        (lambda x: np.arctan2(x[1], x[0]), 0, [-50, 0], [0, -0.02]),
        (lambda x: np.arctan2(x[1], x[0]), (), [-50, 1e-3], [-4e-7, -0.02]),
        (lambda x: x @ x, (), [0, 0], [0, 0]),
        (lambda x: np.hypot(x[0] + 2e7, x[1]) - 2e7, (), [0, 0], [1, 0]),
    ],
)
def test_a_smooth_point_beside_a_corner_or_a_jump_is_not_reported(h, angles, x0, slopes):
    sensors = {"s": Sensor(h=h, R=1, angles=angles)}
    fused = fuse(0, 0, sensors, [(0, "s", 1)], x0, 1e4, engine="numpy")
    assert_allclose(fused.model.C.ravel(), slopes, rtol=1e-6, atol=1e-8)


def test_a_function_of_the_state_in_place_of_c_is_explained():
    with pytest.raises(TypeError, match=r"Sensor\(h=\.\.\.\)"):
        Fusion(F, 0, {"s": Sensor(lambda x: x[0] ** 2, 1)}, 1, 1).add(0, "s", 1)
