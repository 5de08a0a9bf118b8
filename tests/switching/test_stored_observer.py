"""A stored observer goes on as one that was never stored."""

import pickle
from pathlib import Path

import numpy as np
import pytest
from numpy.testing import assert_allclose

from ltvkf import InputError
from ltvkf.switching import Observer

UNITS = np.array([1e6, 1e-3])
A = np.array([[0.8, -0.6], [0.6, 0.8]]) * UNITS[:, None] / UNITS
SENSORS = np.array([[1, 0], [0.3, 1]]) / UNITS
STEPS, JUMP, STORED_AT = 50, 20, 24


def record():
    """Pairs of a noisy sample and an input. The state jumps, so the track is lost for a while."""
    x = UNITS * [2, 1]
    for k in range(STEPS):
        yield SENSORS[k * k % 3 % 2] @ x + 1e-4 * np.cos(k * k), np.sin(k)
        x = A @ x + UNITS * (np.sin(k) + 3 * (k == JUMP))


def observer_at(step, **options):
    observer = Observer(A, SENSORS, B=UNITS, block=6, **options)
    for y, u in list(record())[:step]:
        observer.step(y, u=u)
    return observer


def assert_resumes(stored, step, rtol, **options):
    kept = observer_at(step, **options)
    for y, u in list(record())[step:]:
        one, other = stored.step(y, u=u), kept.step(y, u=u)
        assert (one is None) == (other is None)
        if one is not None:
            for name in ("k", "state", "mode", "lost", "restarted", "misfit"):
                assert_allclose(getattr(one, name), getattr(other, name), rtol=rtol)


@pytest.mark.parametrize("options", [{}, {"causal": True, "noise": 1e-4}, {"safeguards": False}])
@pytest.mark.parametrize("step", [0, 3, STORED_AT])
def test_a_pickled_observer_resumes_to_the_last_bit(step, options):
    assert_resumes(pickle.loads(pickle.dumps(observer_at(step, **options))), step, 0, **options)


@pytest.mark.parametrize("version", [1, 2])
def test_each_format_resumes(version):
    sample = Path(__file__).parents[1] / "samples" / "observer" / f"format{version}.pickle"
    assert_resumes(pickle.loads(sample.read_bytes()), STORED_AT, 1e-7)


def test_a_later_format_is_refused():
    observer = observer_at(0)
    with pytest.raises(InputError, match="later version"):
        observer.__setstate__(observer.__getstate__() | {"format": 3})
