"""Plants from python-control and SciPy, and estimators that go back into their loops."""

import dataclasses
import pickle

import control
import numpy as np
import pytest
import scipy.linalg
import scipy.signal
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose, assert_array_equal

import ltvkf
from ltvkf import InputError, Model
from support.continuous import van_loan
from support.problems import random_covariance, seeds

few = settings(max_examples=settings.default.max_examples // 3)
packages = st.sampled_from([control.ss, scipy.signal.StateSpace])
CART = ([[0, 1], [0, 0]], [[0, 0], [1, 2]], [[1, 0]], [[0, 0]])


@few
@given(seeds, packages)
def test_a_continuous_plant_is_sampled_exactly(seed, package):
    rng = np.random.default_rng(seed)
    F, B, C = rng.normal(size=(3, 3)), rng.normal(size=(3, 4)), rng.normal(size=(2, 3))
    D, Q = rng.normal(size=(2, 4)) * [0, 1, 1, 0], random_covariance(rng, 2)
    model = Model.from_statespace(package(F, B, C, D), Q, [1, 2], dt=0.7, noise_inputs=[-1, 0])
    G = B[:, [3, 0]]
    expected = (*van_loan(F, G @ Q @ G.T, B[:, 1:3], 0.7), C, D[:, 1:3], np.diag([1, 2]))
    for name, matrix in zip("AQBCDR", expected, strict=True):
        assert_allclose(getattr(model, name), matrix, atol=1e-12 * np.abs(matrix).max())
    assert model.G is None
    same = Model.from_statespace(package(F, B[:, 1:3], C, D[:, 1:3]), Q, 1, dt=0.7, G=G)
    assert_array_equal(same.Q, model.Q)


@few
@given(seeds, packages)
def test_discrete_noise_that_reaches_the_outputs_is_correlated(seed, package):
    rng = np.random.default_rng(seed)
    A, B, C, D = (rng.normal(size=shape) for shape in ((3, 3), (3, 3), (2, 3), (2, 3)))
    V = random_covariance(rng, 4)
    system = package(A, B, C, D, dt=0.1)
    model = Model.from_statespace(system, V[:2, :2], V[2:, 2:], 0.1, [2, 1], S=V[:2, 2:])
    mixing = np.block([[B[:, [2, 1]], np.zeros((3, 2))], [D[:, [2, 1]], np.eye(2)]])
    GS = model.G @ model.S
    found = np.block([[model.G @ model.Q @ model.G.T, GS], [GS.T, model.R]])
    assert_allclose(found, mixing @ V @ mixing.T, atol=1e-12)
    assert_array_equal(model.B, B[:, :1])


def test_names_go_both_ways():
    names = {"states": ["place", "speed"], "outputs": ["gauge"]}
    system = control.ss(*CART, inputs=["force", "gust"], **names)
    model = Model.from_statespace(system, 1, 1, dt=np.timedelta64(500, "ms"), noise_inputs="gust")
    assert (model.state_names, model.output_names) == (("place", "speed"), ("gauge",))
    assert_allclose(model.Q[1, 1], 2)
    back = model.to_statespace(0.5, library="control")
    assert (back.state_labels, back.output_labels, back.dt) == (*names.values(), 0.5)
    estimator = ltvkf.steady_state(model).to_statespace(library="control")
    assert estimator.output_labels == ["place_hat", "speed_hat"]
    assert Model.from_statespace(control.ss(*CART), 1, 1, dt=1).state_names is None
    assert Model.from_statespace(control.tf(1, [1, 1]), 1, 1, 1, 0, state_names="z").n_inputs == 0


@pytest.mark.parametrize("library", ["scipy", "control"])
@pytest.mark.parametrize("terms", [{}, {"B": [1, 2]}, {"D": [[1, 2]]}])
def test_a_model_makes_the_round_trip(library, terms):
    model = Model([[0.5, 1], [0, 0.2]], [1, 3], 2, 1, G=[1, -1], **terms)
    system = model.to_statespace(0.1, library=library)
    assert system.B.shape == (2, max(model.n_inputs, library == "control"))
    assert Model.from_statespace(system, 1, 1).n_inputs == model.n_inputs
    noisy = model.to_statespace(0.1, library=library, with_noise=True)
    back = Model.from_statespace(noisy, [2, 1], 0, noise_inputs=[-2, -1])
    estimators = [ltvkf.steady_state(each).to_statespace(0.1) for each in (model, back)]
    for name in "ABCD":
        assert_allclose(*(getattr(each, name) for each in estimators), atol=1e-12)


@few
@given(seeds, st.sampled_from(["filtered", "predicted"]))
def test_the_estimator_is_the_filter_that_has_settled(seed, estimate):
    rng = np.random.default_rng(seed)
    A, B, C, D = (rng.normal(size=shape) for shape in ((3, 3), (3, 2), (2, 3), (2, 2)))
    V = random_covariance(rng, 5)
    model = Model(A, C, V[:3, :3], V[3:, 3:], B=B, D=D, S=V[:3, 3:])
    steady = pickle.loads(pickle.dumps(ltvkf.steady_state(model)))
    u, y, x0 = rng.normal(size=(20, 2)), rng.normal(size=(20, 2)), rng.normal(size=3)
    run = ltvkf.kalman_filter(model, y, x0, steady.predicted_cov, u=u, engine="numpy")
    system = steady.to_statespace(0.1, estimate=estimate)
    found = scipy.signal.dlsim(system, np.c_[u, y], x0=x0)[1]
    assert_allclose(found, getattr(run, estimate).mean, atol=1e-8 * np.abs(found).max())


def test_the_estimator_stabilises_a_closed_loop_in_python_control():
    pendulum = control.ss([[0, 1], [9, -0.1]], *CART[1:])
    model = Model.from_statespace(pendulum, 0.3, 1e-3, dt=0.05, noise_inputs=[1])
    steady = ltvkf.steady_state(model)
    plant = model.to_statespace(0.05, library="control", with_noise=True)
    estimator = steady.to_statespace(0.05, library="control")
    gain, _, regulator_poles = control.dlqr(model.A, model.B, np.eye(2), 1)
    feedback = control.ss([], [], [], -gain, 0.05, inputs=estimator.output_labels, outputs="u[0]")
    loop = control.interconnect(
        [plant, estimator, feedback],
        inplist=["w[0]", "w[1]", "v[0]"],
        outlist=estimator.output_labels,
    )
    # The separation principle, with python-control's own design of the estimator.
    estimator_poles = control.dlqe(model.A, np.eye(2), model.C, model.Q, model.R)[2]
    assert_allclose(np.poly(loop.A), np.poly(np.r_[regulator_poles, estimator_poles]), atol=1e-9)
    noise = scipy.linalg.block_diag(model.Q, model.R)
    states = scipy.linalg.solve_discrete_lyapunov(loop.A, loop.B @ noise @ loop.B.T)
    error = loop.C - np.eye(2, 4)
    found = error @ states @ error.T + loop.D @ noise @ loop.D.T
    assert_allclose(found, steady.filtered_cov, rtol=1e-8)


@pytest.mark.parametrize(
    ("system", "options", "message"),
    [
        (control.ss(*CART), {"dt": 0}, "dt must be a number above 0"),
        (control.ss(*CART), {"dt": True}, "Give dt"),
        (control.ss(*CART, 0.1), {"dt": 0.1001}, "system is discrete, with dt = 0.1"),
        (control.ss(*CART), {"dt": 1, "noise_inputs": [2]}, "has 2, but system has 2 inputs"),
        (control.ss(*CART), {"dt": 1, "noise_inputs": [True, False]}, "has True"),
        (control.ss(*CART), {"dt": 1, "noise_inputs": "gust"}, "has 'gust'"),
        (control.ss(*CART), {"dt": 1, "noise_inputs": [1, -1]}, "twice"),
        (control.ss(*CART), {"dt": 1, "noise_inputs": 1, "G": 1}, "not both"),
        (control.ss(*CART), {"dt": 1, "G": np.cos}, "must be constant"),
        (control.ss(*CART[:3], [[0, 1]]), {"dt": 1, "noise_inputs": 1}, "put that noise in R"),
    ],
)
def test_what_cannot_be_read_is_refused(system, options, message):
    with pytest.raises(InputError, match=message):
        Model.from_statespace(system, 1, 1, **options)


def test_a_time_step_may_differ_by_rounding():
    assert Model.from_statespace(control.ss(*CART, 0.3), 1, 1, dt=3 * 0.1).n_inputs == 2


@pytest.mark.parametrize(
    ("terms", "message"),
    [
        ({"B": [1, 2, 3]}, "B varies"),
        ({"D": lambda k: k}, "D varies"),
        ({"state_offset": 1}, "no constant term"),
        ({"C": [1, 0], "periodic": True}, "system is constant"),
    ],
)
def test_what_is_no_system_is_refused(terms, message):
    model = Model(0.5, 1, 1, 1).replace(**terms)
    for source in (model, pickle.loads(pickle.dumps(ltvkf.steady_state(model)))):
        with pytest.raises(InputError, match=message):
            source.to_statespace(1)


def test_a_steady_state_of_an_earlier_release_says_what_to_do():
    steady = dataclasses.replace(ltvkf.steady_state(Model(0.5, 1, 1, 1)))
    del vars(steady)["_plant"]
    with pytest.raises(InputError, match="Call steady_state again"):
        steady.to_statespace(1)
