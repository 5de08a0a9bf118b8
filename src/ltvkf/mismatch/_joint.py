"""A true state and a filter's error as one linear system, which is (15) to (19) in block form."""

from dataclasses import dataclass

import numpy as np

from ltvkf._core.inputs.arrays import read_array
from ltvkf._core.inputs.shapes import expand
from ltvkf._core.linalg.stacks import Array, Indices, congruence, matvec
from ltvkf._core.model.views import take_folded, take_terms
from ltvkf._core.system.limits import check_memory
from ltvkf.errors import InputError
from ltvkf.mismatch._design import check_one_model, upstream
from ltvkf.model import Model


def check_pair(design: object, truth: object) -> None:
    """Refuse two models that do not describe the same states and outputs."""
    first, second = check_one_model("design", design), check_one_model("truth", truth)
    sizes = [(model.n_states, model.n_outputs) for model in (first, second)]
    if sizes[0] != sizes[1]:
        raise InputError(
            f"truth has (states, outputs) = {sizes[1]}, but design has {sizes[0]}. To leave a "
            "state out of the filter, give the design that state with zeros in A, C and Q."
        )


def check_size(steps: int, model: Model) -> None:
    """Refuse a record whose joint covariances would not fit in memory."""
    # The joint system's stacks and their temporaries, each with up to (2n)² numbers a step.
    size = max(model.n_states, model.n_outputs)
    check_memory(32 * steps * size**2, "Analyse fewer steps, or use stationary_covariance.")


def read_gains(gain: object, n: int, m: int) -> Array:
    """One filter gain, or one for each step."""
    gains = expand("gain", read_array("gain", gain), (n, m))
    if gains.ndim > 3 or not gains.size:
        raise InputError(
            f"gain has shape {gains.shape}, but it must be ({n}, {m}) or (T, {n}, {m})."
        )
    return gains


@dataclass(frozen=True)
class Steps:
    """A model's terms, each with one row per step or per move between steps."""

    A: Array
    C: Array
    W: Array
    R: Array
    X: Array
    #: The known parts of the state equation and of the output.
    push: Array
    shift: Array

    @classmethod
    def of(cls, model: Model, steps: int, moves: int, u: Array | None) -> "Steps":
        """The first `steps` steps. Without `u`, the input is zero."""
        n, m = model.n_states, model.n_outputs
        stretch, terms = take_folded(model, 0, steps, moves), take_terms(model, 0, steps, moves)

        def known(matrix: str, offset: str, rows: int, size: int) -> Array:
            total = np.zeros((rows, size)) + (terms[offset][0] if offset in terms else 0.0)
            if u is not None and matrix in terms:
                total += matvec(terms[matrix][0], u[:rows])
            return total

        return cls(
            np.broadcast_to(stretch.A, (moves, n, n)),
            np.broadcast_to(stretch.C, (steps, m, n)),
            np.broadcast_to(stretch.W, (moves, n, n)),
            np.broadcast_to(stretch.R, (steps, m, m)),
            np.broadcast_to(stretch.X, (moves, n, m)),
            known("B", "state_offset", moves, n),
            known("D", "output_offset", steps, m),
        )


@dataclass(frozen=True)
class Joint:
    """z[k+1] = F z + push + noise, and filtered error = H z + shift + noise, for z = (x, e).

    e is the prediction minus the state. x holds only the `states` that e depends on, so a
    plant may be unstable wherever its model is right.
    """

    states: Indices
    F: Array
    W: Array
    push: Array
    H: Array
    R: Array
    shift: Array

    @classmethod
    def of(cls, design: Steps, truth: Steps, K: Array, Kp: Array) -> "Joint":
        """The system of the filter with filter gains K and predictor gains Kp."""
        moves, n = truth.push.shape
        dA, dC, dy = design.A - truth.A, design.C - truth.C, design.shift - truth.shift
        wrong = np.asarray(dA.any(axis=(0, 1)) | dC.any(axis=(0, 1)))
        states = upstream(wrong, np.asarray(truth.A.any(axis=0)))
        r = len(states)

        F = np.zeros((moves, r + n, r + n))
        F[:, :r, :r] = truth.A[:, states][:, :, states]
        F[:, r:, :r] = (dA - Kp @ dC[:moves])[:, :, states]
        F[:, r:, r:] = design.A - Kp @ design.C[:moves]
        from_w = np.vstack([np.eye(n)[states], -np.eye(n)])
        from_v = np.concatenate([np.zeros((moves, r, Kp.shape[2])), Kp], axis=1)
        cross = from_w @ truth.X @ from_v.mT
        W = congruence(from_w, truth.W) + congruence(from_v, truth.R[:moves]) + (cross + cross.mT)
        push = np.hstack([truth.push[:, states], design.push - truth.push - matvec(Kp, dy[:moves])])
        H = np.concatenate([-(K @ dC)[:, :, states], np.eye(n) - K @ design.C], axis=2)
        return cls(states, F, W, push, H, congruence(K, truth.R), -matvec(K, dy))

    def run(self, mean: Array, cov: Array) -> tuple[Array, Array]:
        """The mean and covariance of z at each step, from those at the first."""
        means, covs = np.empty((len(self.H), *mean.shape)), np.empty((len(self.H), *cov.shape))
        means[0], covs[0] = mean, cov
        for k, F in enumerate(self.F[: len(self.H) - 1]):
            means[k + 1] = F @ means[k] + self.push[k]
            covs[k + 1] = congruence(F, covs[k]) + self.W[k]
        return means, covs
