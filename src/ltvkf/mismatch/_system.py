"""A fixed filter on an uncertain plant, as one linear system.

With a = truth − design for A, c likewise for C, and e the state minus its prediction,

    [x]⁺   [A + a        0     ] [x]   [G   0 ] [w]
    [e]  = [a − Kp c   A − Kp C] [e] + [G  −Kp] [v],     filtered error = [−K c   L] [x; e] − K v.

This is (15) to (19) in the form z⁺ = F z + N (w, v), with output H z − K v. F and H are linear
in the errors. Only the states that reach e through a or c are kept in x.
"""

from dataclasses import dataclass, replace

import numpy as np
import scipy

from ltvkf._core.bounds.enclosure import Enclosure, exact_stack, round_up
from ltvkf._core.linalg.stacks import Array, Indices, diagonal
from ltvkf.mismatch._design import Filter, Plant, upstream
from ltvkf.mismatch._lyapunov import Lyapunov, natural_scale
from ltvkf.mismatch._optimal import noise_input, whitener


def state_scale(plant: Plant, filter: Filter, system: Array, noise: Array) -> Array:
    """A typical size for each state's error, given the limits on [a; c] and on the error of V."""
    n, Kp = len(plant.A), filter.predictor_gain.value
    N = noise_input(plant.G, Kp)[0]
    links = np.abs(plant.A) + system[:n] + np.abs(Kp[0]) @ (np.abs(plant.C) + system[n:])
    return natural_scale(filter.loop.value[0], (N * diagonal(plant.V + noise)) @ N.T, links)


@dataclass(frozen=True)
class ErrorSystem:
    """F + into_F [a; c] seen and H + into_H [a; c] seen are the matrices for the errors a, c."""

    #: The states that x holds.
    states: Indices
    F: Enclosure
    H: Enclosure
    N: Enclosure
    into_F: Enclosure
    into_H: Enclosure
    seen: Enclosure
    #: How (w, v) enters the filtered error directly, up to its sign.
    direct: Enclosure

    @classmethod
    def of(cls, plant: Plant, filter: Filter, wrong: Array) -> "ErrorSystem":
        """The system for errors [a; c] that are zero wherever `wrong` is."""
        (m, n), g = plant.C.shape, plant.G.shape[1]
        states = upstream(np.asarray(wrong.any(axis=0)), (plant.A != 0) | (wrong[:n] != 0))
        pick = np.eye(n)[states]

        def parts(first: int, second: int) -> list[Enclosure]:
            return [exact_stack(rows) for rows in np.split(np.eye(first + second), [first])]

        (x, e), (a, c), (w, v) = parts(len(states), n), parts(n, m), parts(g, m)
        to_both, corrected = exact_stack(np.vstack([pick, np.eye(n)])), e.T @ filter.predictor_gain
        return cls(
            states,
            F=x.T.around(exact_stack(plant.A[np.ix_(states, states)])) + e.T.around(filter.loop),
            H=filter.kept @ e,
            N=to_both @ exact_stack(plant.G) @ w - corrected @ v,
            into_F=to_both @ a - corrected @ c,
            into_H=-(filter.gain @ c),
            seen=exact_stack(pick.T @ x.value[0]),
            direct=filter.gain @ v,
        )

    def at(self, errors: Enclosure) -> tuple[Enclosure, Enclosure]:
        """F and H for these errors [a; c]."""
        felt = errors @ self.seen
        return self.F + self.into_F @ felt, self.H + self.into_H @ felt

    def whitened(self, V: Array, scale: Array) -> "ErrorSystem | None":
        """The same system in variables for x and for e that are uncorrelated, and of unit size.

        Bounds that go entry by entry lose much where states are nearly dependent, as in a
        companion form. Returns None if the change of variables cannot be proved invertible.
        """
        F, N, r = self.F.value, self.N.value, len(self.states)
        Z = Lyapunov.of(F, scale).solve(N @ V @ N.mT)[0]
        Z = Z + 1e-12 * np.diag(diagonal(Z) + scale**2)
        T = scipy.linalg.block_diag(whitener(Z[:r, :r]), whitener(Z[r:, r:]))
        Z[:r, r:] = Z[r:, :r] = 0.0
        guess = Z @ T.T
        # With T guess = I − E, the inverse is guess (I + E + E² + ...).
        E = (exact_stack(T) @ exact_stack(guess) - exact_stack(np.eye(len(T)))).magnitude
        size = round_up(E.sum(axis=2), len(T)).max()
        if not size < 0.1:
            return None
        reach = np.abs(guess).sum(axis=1, keepdims=True) * np.ones_like(E)
        forth, back = exact_stack(T), Enclosure(guess[None], round_up(2 * size * reach, len(T)))
        return replace(
            self,
            F=forth @ self.F @ back,
            H=self.H @ back,
            N=forth @ self.N,
            into_F=forth @ self.into_F,
            seen=self.seen @ back,
        )
