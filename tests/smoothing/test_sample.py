"""`sample_posterior`."""

import numpy as np
import pytest
from hypothesis import given, settings

import ltvkf
from ltvkf._core.kalman import records
from support import hard, oracle
from support.problems import problems, random_problem
from support.smoothers import batch_of
from support.variants import every_engine


class UnitVectors(np.random.Generator):
    """Draw 0 has every source at 0, and each later one has one source at 1.

    A draw is affine in its sources, so these give its distribution with no sampling error.
    """

    def __init__(self):
        super().__init__(np.random.PCG64(0))
        self.used = 1

    def standard_normal(self, shape):
        sources = np.prod(shape[:-1])
        self.used += sources
        assert self.used <= shape[-1]
        return np.eye(sources, shape[-1], self.used - sources).reshape(shape)


def distribution(problem, **options):
    """The mean of the draws, and the loadings of their sources."""
    paths = problem.run(ltvkf.sample_posterior, draws=250, rng=UnitVectors(), **options)
    return paths[0], paths[1:] - paths[0]


def marginals(mean, loadings):
    return ltvkf.Estimates(mean, np.einsum("s...i,s...j->...ij", loadings, loadings))


@every_engine
@settings(max_examples=20)
@given(problem=problems(max_states=3))
def test_draws_have_the_joint_distribution_of_the_dense_oracle(engine, problem):
    mean, loadings = distribution(problem, engine=engine)
    # The oracle's joint Gaussian, conditioned on every measurement at once.
    prior_mean, prior = oracle.joint(problem, np.asarray)
    states = np.arange(mean.size)
    seen = mean.size + np.flatnonzero(~np.isnan(problem.y))
    gain = np.linalg.solve(prior[np.ix_(seen, seen)], prior[np.ix_(seen, states)]).T
    expected_mean = prior_mean[states] + gain @ (problem.y[~np.isnan(problem.y)] - prior_mean[seen])
    expected_cov = prior[np.ix_(states, states)] - gain @ prior[np.ix_(seen, states)]
    ours = marginals(mean.ravel(), loadings.reshape(len(loadings), -1))
    oracle.assert_matches(ours, (expected_mean, expected_cov), 1e-8)


@pytest.mark.parametrize("kind", hard.KINDS)
def test_hard_problems_in_several_pieces(kind, monkeypatch):
    monkeypatch.setattr(records, "_SCAN_NUMBERS", 2000)
    problem = kind(np.random.default_rng(0))
    smoothed = problem.run(ltvkf.smooth).smoothed
    assert np.isfinite(smoothed.cov).all()
    ours = marginals(*distribution(problem))
    std = smoothed.std + 1e-9 * np.abs(smoothed.mean) + 1e-9 * (smoothed.std == 0)
    assert (np.abs(ours.mean - smoothed.mean) <= 1e-5 * std).all()
    assert (np.abs(ours.cov - smoothed.cov) <= 1e-5 * std[:, :, None] * std[:, None, :]).all()


def test_series_are_drawn_independently():
    batch = batch_of([random_problem(seed, 2, 1, 4) for seed in range(2)])
    mean, loadings = distribution(batch)
    smoothed = batch.run(ltvkf.smooth).smoothed
    oracle.assert_matches(marginals(mean, loadings), (smoothed.mean, smoothed.cov))
    assert not np.tensordot(loadings[:, 0], loadings[:, 1], (0, 0)).any()


def test_draws_obey_noiseless_dynamics_and_a_seed():
    A = np.array([[1, 1], [0, 1]])
    arguments = (ltvkf.Model(A=A, C=[1, 0], Q=0, R=1), np.arange(50.0), 0, np.inf)
    path = ltvkf.sample_posterior(*arguments, rng=3)
    assert path.shape == (50, 2)
    np.testing.assert_allclose(path[1:], path[:-1] @ A.T, atol=1e-12)
    np.testing.assert_array_equal(path, ltvkf.sample_posterior(*arguments, rng=3))
    assert (path != ltvkf.sample_posterior(*arguments, rng=4)).all()


@pytest.mark.parametrize("A", [np.eye(2), np.diag([1, 0])])
def test_a_state_that_stays_diffuse_has_no_draws(A):
    with pytest.raises(ltvkf.NoSolutionError, match="State 1 at step 0 is still diffuse"):
        ltvkf.sample_posterior(ltvkf.Model(A=A, C=[1, 0], Q=1, R=1), [1, 2, 3], 0, np.inf)


@pytest.mark.parametrize(
    ("options", "message"),
    [({"draws": 0}, "draws must be"), ({"draws": 10**15}, "memory"), ({"rng": "a"}, "rng must be")],
)
def test_refusals(options, message):
    with pytest.raises(ltvkf.InputError, match=message):
        ltvkf.sample_posterior(ltvkf.Model(A=1, C=1, Q=1, R=1), [1, 2], 0, 1, **options)
