"""Claims that a mode is hidden: made where they are true, and never where they are not."""

import mpmath
import numpy as np
import pytest
import scipy
from hypothesis import given, settings
from hypothesis import strategies as st

import ltvkf
from ltvkf import LPVModel, Model, NoSolutionError, NumericalError, mismatch
from ltvkf._core.bounds.hidden_modes import hidden_mode, system_of
from ltvkf.continuous import ContinuousModel, stationary_filter
from support.families import matrices
from support.problems import seeds

TURN = np.array([[0.6, 0.8], [-0.8, 0.6]])
BLOCKS = [[[1]], [[-3]], TURN, 1.5 * TURN, [[1, 1], [0, 1]], 2 * np.eye(2)]
FLOWS = [[[0]], [[2]], [[0, 1], [-1, 0]], [[0, 1], [0, 0]], [[0.1, 3], [-3, 0.1]]]


def planted(seed, block, *, period=1, leak=0.0, decades=8, others=3):
    """Stacks A and C, often in turned coordinates, in which C sees `block` only by `leak`."""
    rng, k = np.random.default_rng(seed), len(block)
    n = k + rng.integers(1, others + 1)
    A, C = rng.normal(size=(period, n, n)), rng.normal(size=(period, rng.integers(1, 3), n))
    A[:, :, :k], C[:, :, :k] = 0, leak * np.sign(C[:, :, :k])
    A[:, :k, :k] = block
    turns = (
        np.linalg.qr(rng.normal(size=A.shape))[0]
        if seed % 3
        else np.tile(np.eye(n), (period, 1, 1))
    )
    units = 10 ** rng.uniform(-decades, decades, n)
    A, C = np.roll(turns, -1, axis=0) @ A @ turns.mT, C @ turns.mT
    return A * units[:, None] / units, C / units


def visibility(A, C):
    """The least singular value of [A − λI; C] at the lasting eigenvalues λ, in 60 digits."""
    with mpmath.workdps(60):
        A = mpmath.matrix(A.tolist())
        lasting = [value for value in mpmath.eig(A, right=False) if abs(value) > 1 - 1e-6]
        pencils = ((A - value * mpmath.eye(A.rows)).tolist() + C.tolist() for value in lasting)
        return min(min(mpmath.svd_c(mpmath.matrix(M), compute_uv=False)) for M in pencils)


def contraction(cycle, periods=60):
    """The spectral radius of the filter's closed loop over the last of some periods."""
    with mpmath.workdps(200):
        steps = [[mpmath.matrix(M.tolist()) for M in matrices(model)] for model in cycle]
        P = mpmath.eye(cycle[0].n_states)
        for _ in range(periods):
            loop = mpmath.eye(P.rows)
            for A, C, W, R, X in steps:
                H = C * P * C.T + R
                K = (A * P * C.T + X) * H**-1
                P, loop = A * P * A.T + W - K * H * K.T, (A - K * C) * loop
                P = (P + P.T) / 2
        return max(map(abs, mpmath.eig(loop, right=False)))


def words(call, *arguments):
    """What a call says about a model: its reasons, or its error."""
    try:
        return " ".join(getattr(call(*arguments), "reasons", ()))
    except (NoSolutionError, NumericalError) as error:
        return str(error)


@given(seeds, st.sampled_from(BLOCKS), st.sampled_from([1, 1, 2, 7, 60]))
def test_a_hidden_mode_is_confirmed_in_any_coordinates_and_units(seed, block, period):
    mode = hidden_mode(system_of(*planted(seed, block, period=period)), "outside circle")
    assert mode.growth == pytest.approx(np.abs(np.linalg.eigvals(block)).max(), rel=1e-6)


@given(seeds, st.sampled_from(BLOCKS[:4]), st.sampled_from([1e-4, 1e-7, 1e-10, 1e-13, 1e-16]))
def test_what_is_confirmed_fails_the_hautus_test_in_many_digits(seed, block, leak):
    A, C = planted(seed, block, leak=leak, decades=0, others=2)
    # Changes of 1e-13 in the entries move the eigenvalues too, by more if they are sensitive.
    claimed = hidden_mode(system_of(A, C), "outside circle") is not None
    assert not claimed or visibility(A[0], C[0]) < 1e-11
    assert claimed or leak > 1e-16 or seed % 3 == 0


@given(seeds, st.sampled_from(BLOCKS), st.sampled_from([1, 5]))
def test_a_hidden_mode_that_decays_is_not_confirmed(seed, block, period):
    stable = (1 - 1e-4) * np.asarray(block) / np.abs(np.linalg.eigvals(block)).max()
    assert hidden_mode(system_of(*planted(seed, stable, period=period)), "outside circle") is None


@settings(max_examples=6)
@given(seeds, st.sampled_from(BLOCKS))
def test_every_call_names_a_hidden_mode(seed, block):
    (A,), (C,) = planted(seed, block, others=2)
    unseen, unreached = Model(A, C, 1, 1), Model(A.T, np.eye(len(A)), 1, 1, G=C.T)
    for call in (ltvkf.certify, ltvkf.steady_state):
        assert "not detectable" in words(call, unseen)
    assert "not stabilisable" in words(ltvkf.certify, unreached)
    assert "not stabilisable" in words(ltvkf.solve_dare, A.T, C.T, 1, 1)
    assert ltvkf.certify_switched([unseen], budget=0.1).counterexample == (0,)


@given(seeds, st.sampled_from(FLOWS), st.sampled_from([1e-9, 1.0, 1e9]))
def test_a_hidden_mode_in_continuous_time(seed, block, rate):
    (F,), (H,) = planted(seed, block)
    assert "not detectable" in words(stationary_filter, ContinuousModel(rate * F, H, 1, 1))
    if not np.trace(block):
        unreached = ContinuousModel(rate * F.T, np.eye(len(F)), 1, 1, G=H.T)
        assert "not stabilisable" in words(stationary_filter, unreached)


@pytest.mark.parametrize("leak", [1e-7, 1e-9, 1e-11])
def test_no_call_denies_a_faint_sensor_or_noise(leak):
    A, C = TURN @ np.diag([2, 0.5]) @ TURN.T, np.array([[leak, 1]]) @ TURN.T
    assert visibility(A, C) > leak / 2
    said = [
        words(ltvkf.certify, Model(A, C, 1, 1)),
        words(ltvkf.certify, Model(A, np.eye(2), 1, 1, G=C.T)),
        words(ltvkf.steady_state, Model(A, C, 1, 1)),
        words(ltvkf.solve_dare, A, C.T, 1, 1),
        words(stationary_filter, ContinuousModel(A - np.eye(2), C, 1, 1)),
        words(stationary_filter, ContinuousModel(A - 2 * np.eye(2), np.eye(2), 1, 1, G=C.T)),
    ]
    assert [each for each in said if each and not each.startswith("Undecided")] == []


def test_a_loop_that_is_stable_by_less_than_rounding_is_undecided():
    with pytest.raises(NumericalError, match="Undecided"):
        ltvkf.steady_state(Model(A=1, C=1, Q=1e-40, R=1))


def test_long_gaps_in_a_stable_filter_are_no_counterexample():
    pendulum = [[0, 1, 0, 0], [0, 0, -0.98, 0], [0, 0, 0, 1], [0, 0, 21.56, 0]]
    cart = Model(scipy.linalg.expm(0.1 * np.array(pendulum)), np.eye(4)[[0, 2]], 1e-4, 1e-4)
    for model, lost in ((Model(np.diag([2, 1.25, 1.125]), [1, 1, 1], 1, 1), 30), (cart, 40)):
        assert contraction(ltvkf.dropout_modes(model, lost)[0], periods=6) < 0.2
        assert ltvkf.certify_dropouts(model, lost, budget=0.02).outcome != "counterexample"


def test_noise_that_the_output_nearly_reveals_is_no_counterexample():
    model = Model(A=3, C=1, Q=1 + 1e-13, R=1, S=1)
    assert contraction([model]) < 0.51
    assert ltvkf.certify_switched([model], budget=0.1).outcome != "counterexample"
    assert ltvkf.certify_switched([model.replace(Q=1)], budget=0.1).outcome == "counterexample"


def test_a_plant_is_called_unstable_only_if_that_is_confirmed(monkeypatch):
    design = Model(A=0.9, C=1, Q=1, R=1)
    assert mismatch.bounds(design, dA=0.1, budget=5).unstable is True
    assert not mismatch.bounds(design, dA=0.1 - 1e-9, budget=5).unstable
    # An eigenvalue solver that errs must not decide the verdict.
    monkeypatch.setattr("ltvkf.mismatch._bounds.spectral_radius", lambda A: 1.0)
    monkeypatch.setattr("ltvkf.mismatch._bounds.least_stable", lambda A, limit: (1.0, limit))
    result = mismatch.bounds(design, dA=0.05, budget=5)
    assert (result.unstable, result.upper_method[:9]) == (None, "undecided")


def test_a_small_corner_of_a_box_is_not_a_zero():
    lpv = LPVModel(A=1, C=1, Q=[0, 1], R=1e-15)
    assert ltvkf.certify_lpv(lpv, [(1e-15, 1)], budget=0.1).outcome != "counterexample"
    assert ltvkf.certify_lpv(lpv, [(0, 1)], budget=0.1).counterexample.tolist() == [[0]]


@pytest.mark.parametrize(("bad", "box"), [(0.0, (-1, 2.3)), (0.3, (-7e4, 1e5)), (np.pi, (0, 9))])
def test_a_blind_point_inside_a_box_is_confirmed(bad, box):
    certificate = ltvkf.certify_lpv(LPVModel(A=2, C=[-bad, 1], Q=1, R=1), [box], budget=0.1)
    assert certificate.counterexample.item() == pytest.approx(bad, rel=1e-13, abs=0)
