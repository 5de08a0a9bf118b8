import pickle
import zipfile
from dataclasses import replace
from pathlib import Path

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

import ltvkf
from ltvkf import Model, kalman_filter, lyapunov
from support import hard, oracle
from support.problems import problems, random_problem, seeds

TRACKER = Model(A=[[1, 1], [0, 1]], C=[1, 0], Q=np.diag([0, 0.01]), R=1)
records = problems().filter(lambda problem: len(problem.y) > 1)


def dynamics_of(problem):
    return lyapunov.error_dynamics(problem.model, problem.run(kalman_filter))


def in_units(problem, unit):
    terms, square = problem.terms, np.outer(unit, unit)
    scaled = {
        "A": terms["A"] * unit[:, None] / unit,
        "C": terms["C"] / unit,
        "Q": terms["Q"] * square,
    }
    return replace(problem, terms=terms | scaled, x0=problem.x0 * unit, P0=problem.P0 * square)


@given(records, seeds)
def test_the_error_is_the_difference_between_two_priors(problem, seed):
    z0 = np.random.default_rng(seed).normal(size=len(problem.x0))
    one, other = oracle.dense(replace(problem, x0=problem.x0 + z0)), oracle.dense(problem)
    dynamics = dynamics_of(problem)
    path = lyapunov.trajectory(dynamics, z0)
    np.testing.assert_allclose(path.predicted, one.predicted[0] - other.predicted[0], atol=1e-9)
    np.testing.assert_allclose(path.filtered, one.filtered[0] - other.filtered[0], atol=1e-9)
    moved = np.einsum("kij,kj->ki", dynamics.filter, path.filtered[:-1])
    np.testing.assert_allclose(moved, path.filtered[1:], atol=1e-9)
    # V[k] ≥ filtered V[k] ≥ V[k+1]: both halves of the step shrink it, singular P included.
    rounding = lyapunov.decrease(dynamics).tolerance.max()
    assert (np.diff(np.c_[path.V, path.V_filtered].ravel()) <= rounding * path.V[0]).all()


@given(records)
def test_a_prior_or_the_gains_give_what_the_result_does(problem):
    ours = dynamics_of(problem)
    shared = {"P0": problem.P0, "observed": ours.observed}
    for gain in (None, np.where(ours.observed[:, None], ours.gain, np.nan)):
        theirs = lyapunov.error_dynamics(problem.model, gain=gain, **shared)
        np.testing.assert_allclose(theirs.predictor, ours.predictor, atol=1e-9)
        np.testing.assert_allclose(theirs.cov, ours.cov, atol=1e-9)


@given(records)
def test_the_kalman_filter_never_violates_the_decrease(problem):
    report = lyapunov.decrease(dynamics_of(problem))
    assert report.first_violation is None
    assert (report.tolerance[report.undecided] > 1e-3).all()


@given(seeds, st.sampled_from(["full", "singular", "nilpotent"]), st.sampled_from([0.0, 0.3]))
def test_margins_match_the_printed_inequality_in_any_units(seed, kind, detuning):
    problem, rng = random_problem(seed, kind=kind), np.random.default_rng(seed)
    result, (A, C, _, R) = problem.run(kalman_filter), problem.terms.values()
    P, gain = result.predicted.cov, result.gain * (1 + detuning * rng.normal(size=(7, 3, 2)))
    expected, forms = [], []
    for k, seen in enumerate(result.observed[:-1]):
        loop, H = A[k] @ (np.eye(3) - gain[k] @ C[k]), C[k][seen]
        form = loop.T @ np.linalg.solve(P[k + 1], loop)
        forms.append(form + H.T @ np.linalg.solve(H @ P[k] @ H.T + R[k][np.ix_(seen, seen)], H))
        expected.append(1 - np.linalg.eigvals(P[k] @ forms[k]).real.max())
    unit = 10.0 ** rng.uniform(-8, 8, 3)
    scaled = in_units(problem, unit).model, gain * unit[:, None], P * np.outer(unit, unit)
    report = lyapunov.audit(*scaled, observed=result.observed)
    np.testing.assert_allclose(report.margin, expected, atol=1e-9)
    np.testing.assert_array_equal(report.violations, np.flatnonzero(np.less(expected, 0)))
    assert report.holds == (min(expected) > 0)
    if not report.holds:
        k, z = report.first_violation, report.witness / unit
        assert 1 - z @ forms[k] @ z / (z @ np.linalg.solve(P[k], z)) == pytest.approx(expected[k])


@pytest.mark.filterwarnings("ignore::ltvkf.AccuracyWarning")
@pytest.mark.parametrize("kind", hard.KINDS, ids=lambda kind: kind.__name__)
def test_hard_problems_raise_no_false_violation(kind):
    assert lyapunov.decrease(dynamics_of(kind(np.random.default_rng(0)))).first_violation is None


@pytest.mark.parametrize("seed", range(8))
def test_covariances_that_are_singular_up_to_rounding_raise_no_false_violation(seed):
    problem = random_problem(seed, n=4, m=1, steps=40, noise_rank=0)
    dynamics = dynamics_of(replace(problem, P0=1e12 * problem.P0))
    assert lyapunov.decrease(dynamics).first_violation is None


def test_noise_that_cancels_in_G_raises_no_false_violation():
    root = np.array([[0.3], [0.7]])
    model = Model(A=np.eye(2), C=[1, 1], Q=root @ root.T, R=1, G=[[700, -300.001], [1, 0]])
    assert (
        lyapunov.decrease(lyapunov.error_dynamics(model, P0=1e-6, steps=9)).first_violation is None
    )


def test_a_diffuse_start_is_not_judged():
    dynamics = lyapunov.error_dynamics(TRACKER, P0=np.inf, steps=30)
    report = lyapunov.decrease(dynamics)
    assert (report.holds, report.start) == (True, 2)
    assert np.isnan(report.margin[:2]).all()
    assert np.isnan(lyapunov.trajectory(dynamics, [1, 1]).V).tolist() == [True] * 2 + [False] * 28
    assert (
        "diffuse" in lyapunov.decrease(lyapunov.error_dynamics(TRACKER, P0=np.inf, steps=2)).reason
    )


def test_a_variance_that_underflows_is_no_violation():
    model = Model(A=[[0.01, 0], [1, 1]], C=[1, 1], Q=np.diag([0, 1]), R=1)
    dynamics = lyapunov.error_dynamics(model, P0=1, steps=200)
    report = lyapunov.decrease(dynamics)
    assert report.first_violation is None
    assert report.reason.startswith("Undecided at step 7")
    assert not np.isinf(lyapunov.trajectory(dynamics, [1, 1]).V).any()


def test_faults_in_a_log_are_found_at_their_step():
    log = lyapunov.error_dynamics(TRACKER, P0=1, steps=40)
    assert lyapunov.audit(TRACKER, log.gain, log.cov)
    assert lyapunov.audit(TRACKER, log.gain.astype(np.float32), log.cov.astype(np.float32))
    assert not lyapunov.audit(TRACKER, log.gain.round(5), log.cov.round(5))
    assert lyapunov.audit(TRACKER, log.gain.round(5), log.cov.round(5), tolerance=0.01)
    assert lyapunov.audit(TRACKER, TRACKER.A @ log.gain, log.cov).first_violation == 1
    for row, reason in [
        (0.999 * log.cov[20], "falls short"),
        ([[1, 2], [2, 1]], "cov[20] is not"),
        (log.cov[20] + [[0, 1e-4], [0, 0]], "cov[20] is not"),
        (np.diag([1, 0]), "covariance is zero"),
    ]:
        cov = log.cov.copy()
        cov[20] = row
        report = lyapunov.audit(TRACKER, log.gain, cov)
        assert report.first_violation == 19
        assert reason in report.reason


def test_a_fixed_gain_with_its_own_covariance():
    # Its true V never grows, but only the optimal gain is sure to pay the whole decrease.
    steady = ltvkf.steady_state(TRACKER)
    assert lyapunov.audit(TRACKER, steady.filter_gain, steady.predicted_cov, steps=9)
    report = lyapunov.audit(TRACKER, [0.2, 0.01], P0=1, steps=300)
    assert report.first_violation == 0
    assert not len(report.increases)
    scalar = lyapunov.error_dynamics(Model(A=1, C=1, Q=1, R=4), gain=0.5, P0=9, steps=60)
    assert scalar.cov[-1, 0, 0] == pytest.approx((1 + 0.25 * 4) / (1 - 0.25))


def test_an_error_that_the_covariance_rules_out_has_infinite_V():
    model = Model(A=np.eye(2), C=[1, 1], Q=np.diag([1, 0]), R=1)
    dynamics = lyapunov.error_dynamics(model, P0=np.diag([1, 0]), steps=5)
    assert lyapunov.decrease(dynamics)
    assert np.isinf(lyapunov.trajectory(dynamics, [1, 1e-9]).V).all()
    assert np.isfinite(lyapunov.trajectory(dynamics, [1, 0]).V).all()


@given(records, st.integers(1, 3))
def test_closed_loop_gramians_match_their_definition(problem, window):
    dynamics, window = dynamics_of(problem), min(window, len(problem.y))
    check = lyapunov.closed_loop_observability(dynamics, window)
    C = problem.terms["C"] * dynamics.observed[:, :, None]
    assert len(check.gramians) == len(C) - window + 1
    for j, gramian in enumerate(check.gramians):
        rows, product = [C[j]], np.eye(C.shape[-1])
        for i in range(j, j + window - 1):
            product = dynamics.predictor[i] @ product
            rows.append(C[i + 1] @ product)
        np.testing.assert_allclose(gramian, np.vstack(rows).T @ np.vstack(rows), atol=1e-9)
        assert np.linalg.eigvalsh(gramian)[0] >= check.lower - 1e-12


@given(seeds)
def test_no_gain_changes_what_is_observable(seed):
    gain = np.random.default_rng(seed).normal(size=(12, 2, 1))
    check = lyapunov.closed_loop_observability(lyapunov.error_dynamics(TRACKER, gain=gain))
    assert (check.holds, check.window) == (True, 2)
    blind = lyapunov.error_dynamics(Model(A=np.eye(2), C=[1, 3], Q=1, R=1), gain=gain)
    check = lyapunov.closed_loop_observability(blind, 4)
    assert not check.holds
    assert check.weakest_direction @ [1, 3] == pytest.approx(0, abs=1e-9)


@given(seeds, st.booleans())
def test_exponents_of_a_periodic_loop_are_those_of_its_monodromy(seed, singular):
    rng = np.random.default_rng(seed)
    moduli = np.array([1.5, -0.4, 0.0 if singular else 0.01])
    bases = np.linalg.qr(rng.normal(size=(2, 3, 3)))[0] * 10.0 ** rng.uniform(-8, 8, (3, 1))
    triangle = np.diag(moduli) + np.triu(rng.normal(size=(3, 3)), 1)
    A = bases[::-1] @ triangle @ np.linalg.inv(bases)
    model = Model(A, np.zeros((1, 3)), 1, 1, periodic=True)
    measured = lyapunov.exponents(lyapunov.error_dynamics(model, gain=0, steps=101), skip=40)
    np.testing.assert_allclose(np.exp(measured.values), np.abs(moduli), rtol=1e-6)


def test_nothing_underflows_on_a_long_record():
    dynamics = lyapunov.error_dynamics(TRACKER, P0=1, steps=5000)
    radius = np.abs(np.linalg.eigvals(dynamics.predictor[-1])).max()
    assert lyapunov.exponents(dynamics).rate == pytest.approx(radius, rel=1e-3)
    path = lyapunov.trajectory(dynamics, [1, 1])
    assert not path.predicted[-1].any()
    assert path.log_norm[-1] / 5000 == pytest.approx(np.log(radius), rel=1e-2)
    assert (np.diff(path.log_V) <= 1e-9).all()
    unstable = lyapunov.error_dynamics(Model(A=4, C=1, Q=1, R=1), gain=0.5, steps=1200)
    assert lyapunov.exponents(unstable).half_life == np.inf
    assert lyapunov.trajectory(unstable, 1).log_norm[-1] == pytest.approx(1199 * np.log(2))


def test_exponents_survive_null_spaces_that_take_turns():
    A = [[[0, 1], [0, 0]], [[0, 0], [0.25, 0]]]
    model = Model(A, [0, 0], 1, 1, periodic=True)
    measured = lyapunov.exponents(lyapunov.error_dynamics(model, gain=0, steps=23), skip=2)
    np.testing.assert_allclose(measured.values, [np.log(0.5), -np.inf])


def later_block():
    kf = ltvkf.KalmanFilter(Model(A=1, C=1, Q=1, R=np.arange(1.0, 7)), 0, 1)
    kf.run([1, 2])
    return lyapunov.error_dynamics(kf.model, kf.run([3, 4, 5, 6]))


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: lyapunov.error_dynamics(TRACKER), "Give a filter's result"),
        (lambda: lyapunov.error_dynamics(TRACKER, P0=1), "steps is needed"),
        (lambda: lyapunov.error_dynamics(TRACKER, P0=1, steps=1), "at least 2 steps"),
        (lambda: lyapunov.error_dynamics(TRACKER, P0=1, steps=10**12), "memory"),
        (lambda: lyapunov.error_dynamics(TRACKER, [1, 1]), "use gain="),
        (lambda: lyapunov.error_dynamics(TRACKER, cov=1, steps=3), "cov goes with gain"),
        (lambda: lyapunov.audit(TRACKER, [1, 1, 1], 1, steps=3), "gain has shape"),
        (lambda: lyapunov.audit(TRACKER, [1, np.nan], 1, steps=3), r"gain\[0, 1, 0\] is nan"),
        (lambda: lyapunov.audit(TRACKER, np.ones((3, 2, 1)), np.ones((4, 2, 2))), "cov has 4 rows"),
        (lambda: lyapunov.audit(TRACKER, [1, 1], steps=3), "V needs a covariance"),
        (lambda: lyapunov.audit(TRACKER, [9, 9], P0=1, steps=900), "overflows float64 at step"),
        (lambda: lyapunov.decrease(TRACKER), "dynamics must be"),
        (later_block, "starts at step 2"),
    ],
)
def test_bad_input(call, message):
    with pytest.raises(ltvkf.LtvkfError, match=message):
        call()


@given(seeds, st.sampled_from([None, 1, 0]), st.sampled_from(["none", "diffuse", "indefinite"]))
def test_no_part_of_an_audit_depends_on_the_units_of_any_state(seed, noise_rank, fault):
    problem, rng = random_problem(seed, noise_rank=noise_rank), np.random.default_rng(seed)
    result = problem.run(kalman_filter)
    gain, P = result.gain.copy(), result.predicted.cov.copy()
    gain[4] *= 1.01
    if fault != "none":
        P[1, 0, 0] = np.inf if fault == "diffuse" else -P[1, 0, 0]
    unit = 2.0 ** rng.integers(-150, 150, 3)  # These change no rounding.
    plain = lyapunov.audit(problem.model, gain, P, observed=result.observed)
    scaled = in_units(problem, unit).model, gain * unit[:, None], P * np.outer(unit, unit)
    report = lyapunov.audit(*scaled, observed=result.observed)
    for name in ("margin", "tolerance", "contraction", "violations", "increases", "undecided"):
        np.testing.assert_allclose(getattr(report, name), getattr(plain, name), rtol=1e-12)
    assert report.reasons == plain.reasons


def test_the_dynamics_of_the_first_release_can_still_be_analysed():
    with zipfile.ZipFile(Path(__file__).parents[1] / "samples/every_class_format1.zip") as archive:
        old = pickle.loads(archive.read("ErrorDynamics0.pickle"))
    for dynamics in (old, pickle.loads(pickle.dumps(old))):
        loop = dynamics.predictor.ravel()
        gramian = lyapunov.closed_loop_observability(dynamics, 2).gramians[0].item()
        assert gramian == pytest.approx(1 + loop[0] ** 2)
        assert lyapunov.exponents(dynamics, skip=0).rate == pytest.approx(loop[0])
