"""NaN in regressors: harmless where nothing uses it, and refused by step where something does."""

import pickle

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose, assert_array_equal
from scipy.stats import multivariate_normal

import ltvkf
from ltvkf import InputError, KalmanFilter, Model, diagnostics
from support.problems import seeds

T = 9
KINDS = ["u", "C", "D", "output_offset", "function"]


def _problem(kind, seed=0):
    """Models and inputs with NaN and with arbitrary numbers in its place, y, and where it is."""
    rng = np.random.default_rng(seed)
    y, hole = rng.normal(size=(T, 2)), rng.random((T, 2)) < 0.25
    hole[3] = True, False
    y[hole] = np.nan
    # Each output has a regressor of its own, and the third input drives the state.
    arrays = {
        "C": rng.normal(size=(T, 2, 3)),
        "D": rng.normal(size=(T, 2, 3)) * np.eye(2, 3),
        "output_offset": rng.normal(size=(T, 2)),
        "u": rng.normal(size=(T, 3)),
    }
    A, B = rng.normal(size=(3, 3)) / 2, rng.normal(size=(3, 3)) * [0, 0, 1]
    name = "C" if kind == "function" else kind
    spoiled = arrays[name].copy()
    (spoiled[:, :2] if spoiled.ndim == 2 else spoiled[..., 1])[hole] = np.nan

    def made(u, **terms):
        return Model(A, Q=1, R=[[1, 0.3], [0.3, 2]], B=B, **terms), u

    gaps = (lambda k: spoiled[k]) if kind == "function" else spoiled
    return made(**arrays | {name: gaps}), made(**arrays), y, hole


def _masked(cov, hole, kind):
    unknown = (hole[..., :, None] | hole[..., None, :]) & (kind in ("C", "function"))
    return np.where(unknown, np.nan, cov)


def test_a_lagged_regressor_gives_the_likelihood_of_the_joint_gaussian():
    y, x, k = np.array([np.nan, 1, 2, 3]), np.array([np.nan, 1, 0, 2]), np.arange(4)
    cov = 0.5 ** abs(k[:, None] - k) * (4 - 0.25 ** np.minimum(k[:, None], k)) / 3 + np.eye(4)
    right = multivariate_normal(2 * x[1:], cov[1:, 1:]).logpdf(y[1:])
    assert_allclose(ltvkf.loglik(Model(0.5, 1, 1, 1, D=2), y, 0, 1, u=x), right)
    assert_allclose(ltvkf.loglik(Model(0.5, 1, 1, 1, output_offset=2 * x), y, 0, 1), right)


@given(st.sampled_from(KINDS), seeds, st.sampled_from([1.0, np.inf]))
def test_an_unused_nan_changes_nothing_but_what_depends_on_it(kind, seed, P0):
    (model, u), (full, v), y, hole = _problem(kind, seed)
    got, right = ltvkf.smooth(model, y, 0, P0, u=u), ltvkf.smooth(full, y, 0, P0, u=v)
    assert_allclose(got.loglik, right.loglik)
    assert_allclose(got.smoothed.mean, right.smoothed.mean, atol=1e-7)
    assert_allclose(got.innovation_cov[4:], _masked(right.innovation_cov, hole, kind)[4:], 1e-6)
    assert_allclose(diagnostics.nis(got).values, diagnostics.nis(right).values, 1e-6)


@pytest.mark.parametrize("engine", ["numpy", "numba"])
@pytest.mark.parametrize("kind", KINDS)
def test_streams_agree(kind, engine):
    if engine == "numba":
        pytest.importorskip("numba")
    (model, u), (full, v), y, hole = _problem(kind)
    right = ltvkf.kalman_filter(full, y, 0, 1, u=v)
    cov = _masked(right.innovation_cov, hole, kind)
    whole, halves, block = (KalmanFilter(model, 0, 1, engine=engine) for _ in range(3))
    lagged = ltvkf.FixedLagSmoother(model, 0, 1, lag=T, engine=engine)
    for k in range(T):
        for step in (whole.step(y[k], u[k]), halves.update(y[k], u[k])):
            assert_allclose(step.mean, right.filtered.mean[k])
            assert_allclose(step.innovation_cov, cov[k])
        halves.predict(u[k])
        lagged.step(y[k], u[k])
    assert_allclose(block.run(y, u).innovation_cov, cov)
    assert_allclose(lagged.flush().mean, ltvkf.smooth(full, y, 0, 1, u=v).smoothed.mean)


def test_a_regressor_that_is_given_for_one_step_may_hold_nan():
    kf = KalmanFilter(Model(1, 1, 1, 1), 0, 1)
    assert np.isnan(kf.step(None, C=np.nan).innovation_cov).all()
    with pytest.raises(InputError, match="measured at step 1"):
        kf.step(1.0, C=np.nan)
    assert_allclose(kf.step(3.0).mean, 2)


@pytest.mark.parametrize("kind", KINDS)
def test_a_nan_that_is_used_is_refused_with_its_step(kind):
    (model, u), _, y, _ = _problem(kind)
    y[3, 0] = 1.0
    kf, lagged = KalmanFilter(model, 0, 1), ltvkf.FixedLagSmoother(model, 0, 1, lag=2)
    calls = [
        lambda: ltvkf.loglik(model, y, 0, 1, u=u),
        lambda: ltvkf.gradient(model, y, 0, 1, u=u),
        lambda: [kf.step(y[k], u[k]) for k in range(T)],
        lambda: [lagged.step(y[k], u[k]) for k in range(T)],
    ]
    for call in calls:
        with pytest.raises(InputError, match=r"is nan, but output 0 uses it.* at step 3"):
            call()
    assert kf.k == 3


def test_an_input_that_moves_the_state_must_be_known():
    model, u = Model(1, 1, 1, 1, B=1), [0, np.nan, 0]
    with pytest.raises(InputError, match=r"u\[1, 0\] is nan, but B .* from step 1"):
        ltvkf.loglik(model, [1, None, 2], 0, 1, u=u)
    with pytest.raises(InputError, match="from step 0"):
        KalmanFilter(model, 0, 1).step(np.nan, np.nan)
    last = ltvkf.kalman_filter(model, [1, 2], 0, 1, u=u[:2])
    with pytest.raises(InputError, match="from step 1"):
        last.forecast(1)


@pytest.mark.parametrize("kind", KINDS)
def test_a_forecast_from_an_unknown_regressor_is_nan(kind):
    (model, u), (full, v), _, hole = _problem(kind)
    got = KalmanFilter(model, 1, 1).forecast(T, u=u)
    right = KalmanFilter(full, 1, 1).forecast(T, u=v)
    assert_allclose(got.states.mean, right.states.mean)
    assert_allclose(got.outputs.mean, np.where(hole, np.nan, right.outputs.mean))
    assert_allclose(got.outputs.cov, _masked(right.outputs.cov, hole, kind))


@pytest.mark.parametrize("kind", KINDS)
def test_a_simulated_output_of_an_unknown_regressor_is_nan(kind):
    *pairs, _, hole = _problem(kind)
    got, right = (ltvkf.simulate(model, T, 0, 1, u=u, rng=0) for model, u in pairs)
    assert_allclose(got.states, right.states)
    assert_allclose(got.outputs, np.where(hole, np.nan, right.outputs))


@pytest.mark.parametrize("kind", KINDS)
def test_gradient_fit_and_em_agree(kind):
    *pairs, y, _ = _problem(kind)
    got, right = (ltvkf.gradient(model, y, 0, 1, u=u) for model, u in pairs)
    for name in ("A", "C", "Q", "R", "output_offset"):
        assert_allclose(getattr(got, name), getattr(right, name), atol=1e-10)
    got, right = (ltvkf.em(m, y, 0, 1, u=u, estimate="Q", max_iterations=2) for m, u in pairs)
    assert_allclose(got.model.Q, right.model.Q)
    got, right = (
        ltvkf.fit(lambda p, m=m: m.replace(R=np.exp(p[0])), [0.0], y, 0, 1, u=u) for m, u in pairs
    )
    assert_allclose(got.loglik, right.loglik)


def test_a_zero_that_hides_a_nan_has_no_derivative_and_cannot_be_estimated():
    model, y, u = Model(0.5, 1, 1, 1, D=[[1, 0]]), [1, 2, 3], [[1, 1], [2, np.nan], [0, 1]]
    assert_array_equal(np.isnan(ltvkf.gradient(model, y, 0, 1, u=u).D), [[False, True]])
    with pytest.raises(InputError, match="measured at step 1"):
        ltvkf.em(model, y, 0, 1, u=u, estimate="D")
    with pytest.raises(InputError, match="measured at step 1"):
        ltvkf.fit(lambda p: model.replace(D=[p]), [0.0, 0.0], y, 0, 1, u=u)


def test_calls_without_data_need_to_know_what_was_observed():
    (model, _), (full, _), _, hole = _problem("C")
    with pytest.raises(InputError, match="is nan"):
        ltvkf.observability(model, 3)
    got, right = (ltvkf.observability(m, 3, observed=~hole) for m in (model, full))
    assert_allclose(got.gramians, right.gramians)


def test_only_nan_in_a_stack_is_let_in():
    for C in ([[np.nan]], [1, np.nan, np.inf]):
        with pytest.raises(InputError, match="must be finite"):
            Model(1, C, 1, 1)
    model = pickle.loads(pickle.dumps(Model(1, [1, np.nan], 1, 1)))
    assert_array_equal(model.C.ravel(), [1, np.nan])
