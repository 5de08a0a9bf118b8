"""Arguments as other libraries hand them over."""

import datetime

import numpy as np
import pytest
import scipy.linalg
import scipy.signal
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose, assert_array_equal
from scipy.stats import multivariate_normal

import ltvkf
from ltvkf import InputError, KalmanFilter, LimitError, Model
from support.problems import seeds

LEVEL, I2 = Model(1, 1, 1, 1), np.eye(2)
CLOCKS = [
    datetime.date(2020, 1, 1),
    datetime.datetime(2020, 1, 1, 5),
    datetime.datetime(2020, 1, 1, tzinfo=datetime.UTC),
    datetime.time(5),
    datetime.timedelta(days=1),
]


@pytest.mark.parametrize("R", [1.0, np.ones(30), np.eye(30)])
def test_a_design_matrix_as_C_draws_a_warning_that_names_both_readings(R):
    model = Model(I2, np.c_[np.arange(30), np.ones(30)], 0, R)
    for call in (ltvkf.loglik, ltvkf.smooth, ltvkf.gradient):
        with pytest.warns(UserWarning, match=r"one step with 30 outputs.*C\[:, None, :\]"):
            call(model, np.ones(30), 0, 1)
    assert ltvkf.kalman_filter(model, np.ones((1, 30)), 0, 1).gain.shape == (1, 2, 30)


def test_errors_that_a_design_matrix_causes_say_so(monkeypatch):
    X = np.ones((500, 2))
    calls = [
        lambda: ltvkf.loglik(Model(I2, X[:5], 0, 1), np.ones((5, 1)), 0, 1),
        lambda: Model(I2, X, 0, [[1.0]]),
        lambda: KalmanFilter(Model(I2, X[:5], 0, 1), 0, 1).step(1.0),
    ]
    for call in calls:
        with pytest.raises(InputError, match=r"C\[:, None, :\]"):
            call()
    monkeypatch.setenv("LTVKF_MEMORY_LIMIT", "1e6")
    with pytest.raises(LimitError, match=r"C\[:, None, :\]"):
        Model(I2, X, 0, 1)


@pytest.mark.parametrize("clock", CLOCKS, ids=repr)
@pytest.mark.parametrize("library", ["pandas", "polars", "pyarrow", "xarray"])
def test_a_column_of_dates_is_refused_in_any_frame(library, clock):
    module, columns = pytest.importorskip(library), {"when": [clock] * 3, "a": [1.0, 2.0, 3.0]}
    if library == "xarray":
        frame = module.Dataset({name: ("k", column) for name, column in columns.items()})
    else:
        frame = module.table(columns) if library == "pyarrow" else module.DataFrame(columns)
    calls = [
        lambda: ltvkf.loglik(Model(I2, I2, 1, 1), frame, 0, 1),
        lambda: ltvkf.loglik(Model(I2, I2, 1, 1), [frame, frame], 0, 1),
        lambda: ltvkf.loglik(Model(1, 1, 1, 1, D=[[1, 1]]), [1, 2, 3], 0, 1, u=frame),
        lambda: ltvkf.loglik(LEVEL, frame["when"], 0, 1),
        lambda: Model(I2, frame, 1, 1),
    ]
    for call in calls:
        with pytest.raises(InputError, match=r"(?i)date|time|duration|Dataset"):
            call()


@pytest.mark.parametrize("library", ["polars", "pyarrow"])
def test_numeric_frames_are_read_with_their_nulls(library):
    module, columns = pytest.importorskip(library), {"date": [1, None, 3], "b": [1.5, 2.5, None]}
    frame = module.table(columns) if library == "pyarrow" else module.DataFrame(columns)
    model, y = Model(I2, I2, 1, 1), [[1, 1.5], [None, 2.5], [3, None]]
    assert ltvkf.loglik(model, frame, 0, 1) == ltvkf.loglik(model, y, 0, 1)


def test_a_duration_among_numbers_is_no_number():
    with pytest.raises(InputError, match="timedelta64"):
        ltvkf.loglik(LEVEL, [np.timedelta64(1, "ns"), None, 1.5], 0, 1)


@pytest.mark.parametrize("seasonal_ma", [0, 1e-9, 1e-6])
@pytest.mark.parametrize(("ar", "seasonal_ar"), [(-0.4, 0.1), (0.3, 0.5), (0.5, 0.7), (-0.9, 0.9)])
def test_scipys_stationary_prior_gives_the_toeplitz_likelihood(ar, seasonal_ar, seasonal_ma):
    below = np.convolve([1, -ar], np.r_[1, [0] * 11, -seasonal_ar])
    G, A = np.convolve([1, 0.4], np.r_[1, [0] * 11, seasonal_ma]), np.eye(14, k=1)
    A[:13, 0] = -below[1:]
    psi, y = scipy.signal.lfilter(G, below, np.eye(1, 4000)[0]), np.sin(np.arange(16))
    cov = scipy.linalg.toeplitz([psi[k:] @ psi[: 4000 - k] for k in range(16)])
    P0 = scipy.linalg.solve_discrete_lyapunov(A, np.outer(G, G))
    got = ltvkf.loglik(Model(A, np.eye(1, 14), 1, 0, G=G), y, 0, P0)
    assert_allclose(got, multivariate_normal(cov=cov).logpdf(y), rtol=1e-9)


@given(seeds, st.integers(2, 12), st.sampled_from([1e-30, 1.0, 1e30]))
def test_solvers_results_are_covariances_at_any_scale(seed, n, scale):
    rng = np.random.default_rng(seed)
    driven = rng.permutation(n) < rng.integers(1, n)
    A = rng.normal(size=(n, n)) * (driven[:, None] | ~driven)
    A /= 1.1 * np.abs(np.linalg.eigvals(A)).max()
    g, identity = rng.normal(size=n) * driven, np.eye(n)
    for P in (
        scipy.linalg.solve_discrete_lyapunov(A, np.outer(g, g)),
        scipy.linalg.solve_continuous_lyapunov(A - identity, -np.outer(g, g)),
        scipy.linalg.solve_discrete_are(A.T, identity, np.outer(g, g), identity),
    ):
        P = P * scale
        model = Model(A, identity, P, P)
        for kept in (model.Q, model.R, KalmanFilter(model, 0, P).estimate.cov):
            assert_allclose(kept, P, rtol=1e-8, atol=1e-11 * P.max())
            assert kept.diagonal().min() >= 0


def test_rounding_is_removed_wherever_a_covariance_is_read():
    P, clean = np.array([[2, 1e-17], [3e-17, -5e-34]]), np.diag([2.0, 0])
    for Q in (P, [P, P], lambda k: P, P.astype(np.float32)):
        result = ltvkf.kalman_filter(Model(I2, I2, Q, 1), np.full((2, 2), np.nan), 0, P)
        assert_allclose(result.predicted.cov[1], 2 * clean, atol=1e-15)
    assert_allclose(KalmanFilter(Model(I2, I2, 1, 1), 0, 0).predict(Q=P).cov, clean, atol=1e-15)
    assert_allclose(ltvkf.LPVModel(I2, I2, P, 1).Q, clean, atol=1e-15)
    assert_allclose(ltvkf.discretize(0 * I2, P, [0, 1]).Q[0], clean, atol=1e-15)


def test_a_sound_small_variance_keeps_its_digits_beside_a_mended_one():
    P = [[1, 1e-17, 5e-16], [1e-17, -1e-33, 0], [5e-16, 0, 1e-30]]
    assert_allclose(Model(np.eye(3), np.eye(3), P, 1).Q[2], P[2], rtol=1e-12, atol=1e-32)


@pytest.mark.parametrize("scale", [1e-30, 1.0, 1e30])
@pytest.mark.parametrize(
    "P",
    [
        [[1, 1e-9], [1e-9, -1e-9]],
        [[1e12, 0], [0, -1e-6]],
        [[1e8, 2], [2, 1e-8]],
        [[1, 1e-3], [1e-3, 0]],
        [[-1, 0], [0, 0]],
        [[1e14, 0, 0], [0, 1, 2], [0, 2, 1]],
    ],
)
def test_what_is_truly_indefinite_is_still_refused(P, scale):
    identity = np.eye(len(P))
    with pytest.raises(InputError, match="Q is not positive semidefinite"):
        Model(identity, identity, scale * np.array(P), 1)
    with pytest.raises(InputError, match="P0 is not positive semidefinite"):
        KalmanFilter(Model(identity, identity, 1, 1), 0, scale * np.array(P))


def test_long_doubles_give_the_results_of_doubles():
    def results(kind):
        one, y = np.ones((1, 1), kind), np.arange(4, dtype=kind)[:, None]
        model = Model(one, lambda k: one, one[0, 0], one, B=one)
        constant = model.replace(C=one)
        kf = KalmanFilter(constant, one[0], one)
        lagged = ltvkf.FixedLagSmoother(constant, one[0], one, lag=1)
        result = ltvkf.smooth(model, y, one[0, 0], one, u=y, gate=kind(0.5))
        return [
            *(kf.step(y[1], y[1]).mean, kf.update(y[2], R=one).mean, kf.predict(y[1]).mean),
            [lagged.step(row, row) for row in y][-1].mean,
            *(result.smoothed.mean, result.forecast(4, u=y).outputs.mean),
            np.asarray(ltvkf.loglik(model, np.ma.masked_equal(y, 1), 0, 1, u=y)),
            ltvkf.gradient(model, y, 0, one, u=y).B,
            ltvkf.fit(lambda p: LEVEL.replace(Q=p[0] ** 2), one[0], y, 0, one).params,
            ltvkf.simulate(model, 4, one[0], one, u=y, rng=0).outputs,
            ltvkf.discretize(lambda t: -one, one, y[:, 0]).Q,
            ltvkf.diagnostics.nees(result, y).values,
        ]

    for got, right in zip(results(np.longdouble), results(np.float64), strict=True):
        assert got.dtype == np.float64
        assert_array_equal(got, right)


def test_a_time_step_may_be_unspecified_if_the_system_is_known_to_be_discrete():
    control = pytest.importorskip("control")
    matrices = (0.5, 1, 1, 0)
    for system in (
        control.ss(*matrices, True),
        scipy.signal.dlti(*matrices),
        scipy.signal.dlti(*matrices, dt=None),
        scipy.signal.dlti([1], [1, -0.5]),
    ):
        assert Model.from_statespace(system, 1, 1).A == 0.5
    with pytest.raises(InputError, match="unspecified time step"):
        Model.from_statespace(control.ss(*matrices, None), 1, 1)
    with pytest.raises(InputError, match="continuous in time"):
        Model.from_statespace(scipy.signal.lti(*matrices), 1, 1)
