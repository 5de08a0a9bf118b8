"""The allowances for rounding in audits, against exact fractions."""

import numpy as np

from ltvkf import Model, lyapunov
from support.exact import draws, fractions


def test_the_rounded_log_of_an_exact_filter_has_no_violation():
    # Without process noise (51) is an equality, so that rounding alone gives the margin its sign.
    for rng in draws(5):
        A, C = rng.normal(size=(2, 2)), rng.normal(size=(1, 2))
        a, c, gains = fractions(A), fractions(C), []
        covs = [fractions(np.array([[1, 1], [1, 1 + 1e-6]]))]
        for _ in range(4):
            P = covs[-1]
            gains.append(P @ c.T / (c @ P @ c.T + 1))
            covs.append(a @ (P - gains[-1] @ c @ P) @ a.T)
        gain, cov = (np.array(each[:4], float) for each in (gains, covs))
        result = lyapunov.audit(Model(A, C, 0, 1), gain=gain, cov=cov, tolerance=1e-300)
        assert not len(result.violations)
        assert (np.abs(result.margin) <= result.tolerance).all()
