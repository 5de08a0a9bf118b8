"""The real error of a filter, against the filter itself and against simulation."""

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import ltvkf
from ltvkf import InputError, LimitError, Model, NoSolutionError, NumericalError, mismatch
from support.mismatch import PAPER, filter_cov, gains_of, radius, uncertain_models
from support.problems import TRANSITIONS, random_problem, seeds


def error_of_the_real_filter(design, truth):
    """The error's bias and covariance, from the filter's response to each source of noise alone."""
    terms, (T, m), n = truth.terms, truth.y.shape, len(truth.x0)
    g = terms["Q"].shape[-1]
    sources = n + T * (g + m)
    draws = np.vstack([np.zeros(sources), np.eye(sources)])
    x = truth.x0 + draws[:, :n] @ np.linalg.cholesky(truth.P0).T
    term = lambda name, k, default: terms[name][k] if name in terms else default  # noqa: E731
    states, outputs = [], []
    for k, unit in enumerate(np.split(draws[:, n:], T, axis=1)):
        S = term("S", k, np.zeros((g, m)))
        V = np.block([[terms["Q"][k], S], [S.T, terms["R"][k]]])
        w, v = np.split(unit @ np.linalg.cholesky(V).T, [g], axis=1)
        push, shift = term("state_offset", k, 0), term("output_offset", k, 0)
        if design.u is not None:
            push, shift = push + terms["B"][k] @ design.u[k], shift + terms["D"][k] @ design.u[k]
        states.append(x)
        outputs.append(x @ terms["C"][k].T + shift + v)
        x = x @ terms["A"][k].T + push + w @ term("G", k, np.eye(n)).T
    y = np.stack(outputs, axis=1) + 0 * design.y
    run = ltvkf.kalman_filter(design.model, y, design.x0, design.P0, u=design.u)
    for estimate in (run.predicted, run.filtered):
        error = estimate.mean - np.stack(states, axis=1)
        yield error[0], np.einsum("sti,stj->tij", error[1:] - error[0], error[1:] - error[0])


@given(
    seeds,
    st.integers(1, 3),
    st.integers(1, 3),
    st.integers(1, 6),
    st.sampled_from(TRANSITIONS),
    st.sets(st.sampled_from(["inputs", "offsets", "G", "S"])),
)
def test_every_term_may_be_wrong_and_vary(seed, n, m, steps, kind, extras):
    design, truth = (
        random_problem(seed + i, n, m, steps, kind=kind, extras=extras) for i in (0, 1)
    )
    result = mismatch.actual_covariance(
        design.model,
        truth.model,
        design.P0,
        observed=~np.isnan(design.y),
        x0=design.x0,
        u=design.u,
        true_x0=truth.x0,
        true_P0=truth.P0,
    )
    before, (bias, cov) = error_of_the_real_filter(design, truth)
    for ours, theirs in [
        (result.predicted_bias, before[0]),
        (result.predicted_cov, before[1]),
        (result.filtered_bias, bias),
        (result.filtered_cov, cov),
        (result.mse, np.trace(cov, axis1=1, axis2=2) + (bias**2).sum(axis=1)),
        (result.claimed_cov, design.run(ltvkf.kalman_filter).filtered.cov),
    ]:
        np.testing.assert_allclose(ours, theirs, atol=1e-9 * np.abs(theirs).max())


@given(seeds, st.sampled_from(TRANSITIONS))
def test_given_gains_follow_the_papers_recursion(seed, kind):
    design, truth = (random_problem(seed + i, kind=kind) for i in (0, 1))
    gains = np.random.default_rng(seed).normal(size=(7, 3, 2)) / 3
    result = mismatch.actual_covariance(design.model, truth.model, design.P0, gain=gains)
    P = V = U = np.zeros((3, 3))
    for k, K in enumerate(gains):
        # The prior enters as the process noise of a step from a state of zero.
        AM, A, W = design.terms["A"][k - 1], truth.terms["A"][k - 1], truth.terms["Q"][k - 1]
        W, HM = W if k else design.P0, design.terms["C"][k]
        dA, dH, L = AM - A, HM - truth.terms["C"][k], np.eye(3) - K @ HM
        dC, N = L @ dA - K @ dH @ AM + K @ dH @ dA, L + K @ dH
        cross = dC @ V @ (L @ AM).T
        P = L @ AM @ P @ (L @ AM).T + cross + cross.T + dC @ U @ dC.T + N @ W @ N.T
        P = P + K @ truth.terms["R"][k] @ K.T
        V, U = A @ V @ (L @ AM).T + A @ U @ dC.T - W @ N.T, A @ U @ A.T + W
        np.testing.assert_allclose(result.filtered_cov[k], P, atol=1e-10 * np.abs(P).max())


def test_monte_carlo_runs_of_the_real_filter():
    design = Model([[0.7, 0.3], [-0.2, 0.6]], [1, 0.5], 1, 1)
    limits = mismatch.bounds(design, dA=0.05, dC=0.1, dQ=[0.3, 0.3], dR=0.5, tolerance=0.01)
    truth, runs, steps = limits.worst_model, 4000, 60
    records = ltvkf.simulate(truth, steps, 0, 1, rng=0, series=runs)
    estimates = ltvkf.kalman_filter(design, records.outputs, 0, 1)
    squares = ((estimates.filtered.mean - records.states) ** 2).sum(axis=2)

    expected = mismatch.actual_covariance(design, truth, 1, steps=steps).mse
    assert (np.abs(squares.mean(axis=0) - expected) < 4 * squares.std(axis=0) / runs**0.5).all()
    settled = squares[:, 25:].mean(axis=1)
    noise = 4 * settled.std() / runs**0.5
    assert abs(settled.mean() - mismatch.stationary_covariance(design, truth).mse) < noise
    assert abs(settled.mean() - limits.worst) < noise < (limits.worst - limits.nominal) / 10


@given(uncertain_models(), st.booleans())
@settings(max_examples=settings().max_examples // 2)
def test_stationary_covariance_is_the_dense_solution(problem, own_gain):
    design = problem.design
    gain = 0.01 * gains_of(design)[0] if own_gain and radius(design.A) < 0.95 else None
    gains = gains_of(design, gain)
    for truth in problem.stable_draws(2):
        result = mismatch.stationary_covariance(design, truth, gain=gain)
        for ours, model in ((result.filtered_cov, truth), (result.claimed_cov, design)):
            expected = filter_cov(design, model, gains)
            np.testing.assert_allclose(ours, expected, atol=1e-8 * np.abs(expected).max())


@pytest.mark.parametrize("gain", [None, np.full((2, 3, 2), 0.05)])
def test_a_periodic_steady_state_is_where_the_recursion_ends(gain):
    design, truth = (
        Model(
            **random_problem(period, steps=period, extras=("offsets", "S"), gain=0.5).terms,
            periodic=True,
        )
        for period in (2, 3)
    )
    steady = mismatch.stationary_covariance(design, truth, gain=gain)
    gains = None if gain is None else np.tile(gain, (60, 1, 1))
    long = mismatch.actual_covariance(design, truth, 1, steps=120, gain=gains)
    for name in ("predicted_cov", "filtered_cov", "filtered_bias", "mse", "claimed_cov", "gain"):
        np.testing.assert_allclose(getattr(steady, name), getattr(long, name)[-6:], atol=1e-10)


def test_an_unstable_plant_with_wrong_noise_never_overflows():
    design = Model(2, 1, 0, 1)
    long = mismatch.actual_covariance(design, design.replace(R=2), 1, x0=1, steps=2000)
    steady = mismatch.stationary_covariance(design, design.replace(R=2))
    assert (long.mse[-1], steady.mse, steady.claimed_cov.item()) == pytest.approx((1.5, 1.5, 0.75))


def test_an_unstable_plant_with_a_wrong_a_diverges():
    design = Model(2, 1, 1, 1)
    with pytest.raises(NoSolutionError, match="true plant is not stable"):
        mismatch.stationary_covariance(design, design.replace(A=2.1))
    with pytest.raises(NumericalError, match="overflows float64 at step 4"):
        mismatch.actual_covariance(design, design.replace(A=2.1), 1, steps=2000)


def test_a_diffuse_start():
    design = Model([[1, 1], [0, 1]], [1, 0], 0, 1)
    result = mismatch.actual_covariance(design, design.replace(R=3), np.inf, true_P0=7, steps=2)
    np.testing.assert_allclose(result.filtered_cov[1], [[3, 3], [3, 6]])


def test_a_state_that_the_filter_leaves_out():
    # The sensor has a slow bias, of which the filter knows nothing.
    truth = Model(np.diag([0.5, 0.9]), [1, 1], [1, 0.1], 1)
    design = Model(np.diag([0.5, 0]), [1, 0], np.diag([1, 0]), 1)
    result = mismatch.stationary_covariance(design, truth)
    np.testing.assert_allclose(result.filtered_cov, filter_cov(design, truth, gains_of(design)))


ONE = Model(0.5, 1, 1, 1)


@pytest.mark.parametrize(
    ("truth", "options", "error", "words"),
    [
        (ONE, {}, InputError, "steps is needed"),
        (PAPER, {"steps": 3}, InputError, r"truth has \(states, outputs\) = \(2, 1\)"),
        (None, {"steps": 3}, InputError, "truth must be"),
        (ONE.replace(R=[1, 2]), {"steps": 3}, InputError, "cover only 2"),
        (ONE, {"steps": 3, "gain": [0.1, 0.2]}, InputError, "gain has 2 rows"),
        (ONE, {"steps": 3, "true_P0": -1}, InputError, "true_P0 is not positive"),
        (ONE, {"steps": 3, "true_x0": [1, 2]}, InputError, "true_x0 has shape"),
        (ONE, {"steps": 3, "P0": np.inf}, InputError, "finite true_P0"),
        (ONE, {"steps": 3, "u": [1, 2, 3]}, InputError, "neither B nor D"),
        (ONE, {"steps": 10**13}, LimitError, "memory"),
    ],
)
def test_refusals(truth, options, error, words):
    with pytest.raises(error, match=words):
        mismatch.actual_covariance(ONE, truth, **({"P0": 1} | options))


def test_what_has_no_stationary_state():
    with pytest.raises(InputError, match="truth must be constant or periodic"):
        mismatch.stationary_covariance(ONE, ONE.replace(R=[1, 2]))
    with pytest.raises(NoSolutionError, match="filter is not stable"):
        mismatch.stationary_covariance(ONE, ONE, gain=4)
    with pytest.raises(NumericalError, match="too close to unstable"):
        mismatch.stationary_covariance(ONE, ONE.replace(A=1 - 1e-15))
