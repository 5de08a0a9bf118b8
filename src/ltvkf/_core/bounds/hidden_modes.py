"""Confirming that a mode is hidden from a system's outputs, before anyone is told so.

The proof is a motion that repeats up to a factor: with z[k] = (x[k], u[k]), round the period,

    step[k] z[k] = factor[k] x[k+1],      outputs[k] z[k] = 0.

If each row holds to within BACKWARD_ERROR of the sum of its terms' sizes, it holds exactly for a
system whose entries are that close to those given (Oettli and Prager, 1964). No choice of units
changes that. The motion is sought in float64, and may be as wrong as it likes: only the last check,
in 60 digits, counts.
"""

from collections.abc import Iterator
from decimal import Context, Decimal, localcontext
from typing import Any, Literal, NamedTuple, TypeAlias

import numpy as np
import scipy
from numpy.typing import NDArray

from ltvkf._core.linalg.stacks import Array, diagonal, matvec
from ltvkf._core.linalg.triangles import triangle
from ltvkf._core.scan.root_window import RootWindow, compose_roots
from ltvkf._core.scan.scans import concatenate, prefix_scan, product, take

#: A claim holds for a system whose entries are this close, relatively, to those given. It is a
#: few hundred roundings, which a change of basis can leave in a model whose mode was hidden.
BACKWARD_ERROR = 1e-13
#: The same for covariances, in units of their standard deviations. It is smaller because a noise
#: of 1e-13 in variance is one of 3e-7 in amplitude.
COVARIANCE_TOLERANCE = 4e-15

# The rest only guide the search. With a wrong value a mode is missed, and never falsely confirmed.
# A state that is seen more faintly than this is treated as hidden: its square is near rounding.
_FAINT_SENSOR = 1e-7
_GAIN_SQUARINGS = 40
# How far a candidate may be from hidden, and from the region, and how many are refined.
_CANDIDATE_DISTANCE, _CANDIDATES = 0.05, 6
# Gauss–Newton converges only linearly towards a multiple mode.
_GAUSS_NEWTON_STEPS = 40
# The damping of a step follows the residual between these: enough to keep a singular system
# solvable, and too little to slow the last digits.
_DAMPING_RANGE = 1e-13, 1e-9
# An entry that one step shrinks by this factor is taken to be zero.
_CANCELLED = 1e-6
_MOST_NONZEROS = 2_000_000

Complex: TypeAlias = NDArray[np.complex128]
#: Where the eigenvalue must lie. The first two include their boundaries, which are the last two.
Region: TypeAlias = Literal["outside circle", "right half-plane", "circle", "imaginary axis"]
_CONTINUOUS = ("right half-plane", "imaginary axis")


class System(NamedTuple):
    """One period of [step; outputs], and the scale of the rounding in each entry."""

    rows: Array
    sizes: Array
    n: int


class Mode(NamedTuple):
    """A confirmed mode. Over a period it is multiplied by phase · growth^period."""

    growth: float
    phase: complex
    #: The real part of x[0], whose largest entry is 1.
    direction: Array


def system_of(step: Array, outputs: Array, covariance: Array | None = None) -> System:
    """These stacks as they are given. A `covariance` of the last variables adds more outputs."""
    rows = np.concatenate([step, outputs], axis=1)
    sizes = np.abs(rows)
    if covariance is not None:
        padding = ((0, 0), (0, 0), (rows.shape[-1] - covariance.shape[-1], 0))
        rows = np.hstack([rows, np.pad(covariance, padding)])
        sizes = np.hstack([sizes, np.pad(covariance_sizes(diagonal(covariance)), padding)])
    return System(rows, sizes, step.shape[1])


def covariance_sizes(variances: Array) -> Array:
    """The `sizes` of a covariance with these variances."""
    spread = np.sqrt(np.abs(variances))
    return COVARIANCE_TOLERANCE / BACKWARD_ERROR * spread[..., :, None] * spread[..., None, :]


@np.errstate(all="ignore")
def hidden_mode(system: System, region: Region, gain: Array | None = None) -> Mode | None:
    """A mode in the region that is confirmed to give no output. None proves nothing.

    If the system has inputs, they are free, and the search starts from u[k] = gain[k] x[k].
    """
    n, (steps, _, size) = system.n, system.rows.shape
    if not (n and np.isfinite(system.rows).all() and np.isfinite(system.sizes).all()):
        return None
    scaled, units = _in_natural_units(system)
    lift = np.tile(np.eye(size, n), (steps, 1, 1))
    if gain is not None:
        lift[:, n:] = np.ldexp(gain, units[:n] - units[n:, None])
    for z, factors in _candidates(scaled, lift, region):
        if mode := confirm(scaled, z, factors, region):
            direction = np.ldexp(mode.direction, units[:n] - units[:n].max())
            return mode._replace(direction=direction / np.abs(direction).max())
    return None


@np.errstate(all="ignore")
def confirm(system: System, z: Complex, factors: Complex, region: Region) -> Mode | None:
    """The mode of a motion close to this one, if refining it gives one that passes the check."""
    if not (np.isfinite(z).all() and np.isfinite(factors).all()):
        return None
    if factors.any():
        z, factors = _refine(system, z, factors, free=True)
    factors = _nearest(factors, region)
    z, _ = _refine(system, z, factors, free=False)
    if not (_error(system, z, factors) <= BACKWARD_ERROR and _holds(system, z, factors, region)):
        return None
    x, sizes = z[0, : system.n], np.abs(factors)
    phase = complex(np.prod(factors / sizes)) if sizes.all() else 1.0
    return Mode(float(np.exp(np.log(sizes).mean())), phase, (x / x[np.abs(x).argmax()]).real)


def _holds(system: System, z: Complex, factors: Complex, region: Region) -> bool:
    """The check that is the proof."""
    exact: Any = np.frompyfunc(Decimal, 1, 1)
    n, steps = system.n, len(z)
    with localcontext(Context(prec=60, Emin=-(10**15), Emax=10**15)):
        a, b = exact(factors.real), exact(factors.imag)
        if region not in _CONTINUOUS:
            # The factors are on the circle only to float64's precision.
            squared: Any = np.prod(a * a + b * b)
            if not squared:
                return False
            if squared < 1 or region == "circle":
                a, b = (part * squared ** (Decimal(-1) / (2 * steps)) for part in (a, b))
        for k in range(steps):
            used = z[k] != 0
            rows, after = exact(system.rows[k][:, used]), z[(k + 1) % steps, :n]
            re, im = rows @ exact(z[k, used].real), rows @ exact(z[k, used].imag)
            re[:n] -= a[k] * exact(after.real) - b[k] * exact(after.imag)
            im[:n] -= a[k] * exact(after.imag) + b[k] * exact(after.real)
            terms = exact(system.sizes[k][:, used]) @ exact(np.abs(z[k, used]))
            if (
                not after.any()
                or (re * re + im * im > (Decimal(BACKWARD_ERROR) * terms) ** 2).any()
            ):
                return False
    return True


def _nearest(factors: Complex, region: Region) -> Complex:
    if region in _CONTINUOUS:
        real = np.maximum(factors.real, 0.0) * (region == "right half-plane")
        return np.asarray(real + 1j * factors.imag, np.complex128)
    growth = np.exp(np.log(np.abs(factors)).mean())
    return factors / growth if growth < 1 or region == "circle" else factors


def _in_natural_units(system: System) -> tuple[System, NDArray[np.intp]]:
    """Powers of two that bring the entries closest to 1, by least squares on their logarithms."""
    n, (_, height, width) = system.n, system.rows.shape
    largest = np.maximum(system.sizes, np.abs(system.rows)).max(axis=0)
    # A row of the step has the units of its state, and an output has its own.
    nodes = np.r_[:n, width : width + height - n]
    coupled, logs = np.zeros((2, width + height - n, width + height - n))
    coupled[nodes, :width] = largest > 0
    logs[nodes, :width] = np.log2(np.where(largest > 0, largest, 1.0))
    coupled += coupled.T
    best = np.linalg.lstsq(np.diag(coupled.sum(axis=1)) - coupled, (logs - logs.T).sum(axis=1))[0]
    units = np.rint(best).astype(np.intp)
    shift = units[:width] - units[nodes, None]
    rows, sizes = np.ldexp(system.rows, shift), np.ldexp(system.sizes, shift)
    if (np.ldexp(rows, -shift) != system.rows).any():  # The claim must be about these very numbers.
        return system, 0 * units[:width]
    return System(rows, sizes, n), units[:width]


def _candidates(system: System, lift: Array, region: Region) -> Iterator[tuple[Any, Complex]]:
    """Motions that are nearly hidden and nearly in the region, the least visible first."""
    n, continuous = system.n, region in _CONTINUOUS
    A, C = np.split(system.rows @ lift, [n], axis=1)
    sizes = np.maximum(system.sizes, np.abs(system.rows))
    scale = (sizes[:, n:] @ np.abs(lift)).max(axis=-1, keepdims=True)
    C = C / np.where(scale > 0, scale, 1.0)
    if not (np.isfinite(A).all() and np.isfinite(C).all()):
        return
    speed = np.abs(A).sum(axis=-1).max() or 1.0
    sampled = scipy.linalg.expm(A / speed) if continuous else A
    for loop in (_damped(sampled, C), A) if C.any() else (A,):
        x, factors = _eigenmotions(loop)
        if continuous:
            factors = (x.conj() * matvec(A, x)).sum(axis=-1) / (np.abs(x) ** 2).sum(axis=-1)
        unit = speed if continuous else np.abs(factors)
        nearest = np.array([_nearest(each, region) for each in factors]).reshape(factors.shape)
        distance = (np.abs(nearest - factors) / unit).max(axis=1)
        distance = np.maximum(distance, np.abs(matvec(C, x)).max(axis=(1, 2), initial=0.0))
        for i in np.argsort(distance)[:_CANDIDATES]:
            if distance[i] < _CANDIDATE_DISTANCE:
                if continuous and abs(factors[i, 0]) < _CANDIDATE_DISTANCE * speed:
                    # Only an exact zero fits the empty row of an integrator.
                    yield matvec(lift, x[i]), 0 * factors[i]
                yield matvec(lift, x[i]), factors[i]


def _damped(A: Array, C: Array) -> Array:
    """A − KC for a Kalman gain K. It keeps the hidden modes, and makes them the dominant ones.

    A faint sensor on every state keeps the covariance finite. Its part of the gain is left out.
    """
    identity, m = np.broadcast_to(np.eye(A.shape[-1]), A.shape), C.shape[1]
    singles = RootWindow(A, identity, triangle(C.mT, _FAINT_SENSOR * identity))
    window = product(singles, compose_roots)
    for _ in range(_GAIN_SQUARINGS):
        doubled = compose_roots(window, window)
        if np.abs(window.F).max() < _CANDIDATE_DISTANCE or not np.isfinite(doubled.L).all():
            break
        window = doubled
    roots = prefix_scan(concatenate([window, take(singles, np.s_[:-1])]), compose_roots).L
    if not np.isfinite(roots).all():
        return A
    seen = np.concatenate([C, _FAINT_SENSOR * identity], axis=1) @ roots
    left, values, right = np.linalg.svd(seen, full_matrices=False)
    gain = roots @ right.mT @ (left.mT / (values + 1 / values)[..., None])
    loop: Array = A - A @ gain[..., :m] @ C
    return loop


def _eigenmotions(loop: Array) -> tuple[Any, Any]:
    """For each eigenvector of the period, up to conjugates: its states, and their factors."""
    steps, n = loop.shape[:2]
    whole = np.eye(n)
    for F in loop:
        whole = F @ whole
        whole /= np.abs(whole).max() or 1.0
    if not np.isfinite(whole).all():
        return np.zeros((0, steps, n), complex), np.zeros((0, steps), complex)
    values, vectors = np.linalg.eig(whole)
    state = vectors.T[values.imag >= 0].astype(complex)
    x, factors = np.empty((len(state), steps, n), complex), np.empty((len(state), steps), complex)
    for k, F in enumerate(loop):
        x[:, k], moved = state, state @ F.T
        factors[:, k] = np.abs(moved).max(axis=1)
        state = moved / factors[:, k, None]
    factors[:, -1] = (x[:, 0].conj() * moved).sum(axis=1)
    return x, factors


def _residual(system: System, z: Any, factors: Complex) -> tuple[Complex, Array]:
    """Each row's residual, and the sum of the sizes of its terms."""
    residual: Any = matvec(system.rows, z)
    residual[:, : system.n] -= factors[:, None] * np.roll(z[:, : system.n], -1, axis=0)
    return residual, matvec(system.sizes, np.abs(z))


def _error(system: System, z: Complex, factors: Complex) -> float:
    residual, terms = _residual(system, z, factors)
    return float(np.where(residual == 0, 0.0, np.abs(residual) / terms).max())


def _refine(system: System, z: Complex, factors: Complex, *, free: bool) -> tuple[Complex, Complex]:
    """The best of some Gauss–Newton steps, which move the factors too if they are `free`."""
    least, best, stalls = _error(system, z, factors), (z, factors), 0
    if np.count_nonzero(system.rows) > _MOST_NONZEROS:
        return best
    for _ in range(_GAUSS_NEWTON_STEPS):
        if least <= BACKWARD_ERROR / 2 or stalls == 3:
            break
        try:
            z, factors = _step(system, z, factors, free=free)
        except RuntimeError:  # The factorisation met a number that is not finite.
            break
        error = _error(system, z, factors)
        stalls = 0 if error < 0.8 * least else stalls + 1
        # Errors of the order of 1 come from entries that should be zero, and cannot be ranked.
        if error < least or (least > _CANDIDATE_DISTANCE and np.isfinite(z).all()):
            least, best = error, (z, factors)
    return best


def _step(system: System, z: Complex, factors: Complex, *, free: bool) -> tuple[Complex, Complex]:
    """One damped step, with each row in units of its own terms."""
    n, (steps, height, width) = system.n, system.rows.shape
    residual, terms = _residual(system, z, factors)
    after = np.roll(z[:, :n], -1, axis=0)
    terms[:, :n] += np.abs(factors[:, None] * after)
    # The Jacobian's columns are the entries of z, and then the factors.
    k, i, j = np.nonzero(system.rows)
    at, state = np.indices((steps, n)).reshape(2, -1)
    rows = np.r_[k * height + i, at * height + state, at * height + state]
    columns = np.r_[k * width + j, (at + 1) % steps * width + state, z.size + at]
    values = np.r_[system.rows[k, i, j], -factors[at], -after.ravel()]
    # One entry fixes the scale of z. Zeros stay zero if a row has no other terms.
    fixed = np.r_[np.zeros(z.size, dtype=bool), np.full(steps, not free)]
    fixed[(np.arange(steps) * width + np.abs(z[:, :n]).argmax(axis=1))[: None if free else 1]] = (
        True
    )
    weights = np.where(terms > 0, 1 / terms, 0.0).ravel()
    fixed[columns[(weights[rows] == 0) & (values != 0)]] = True
    values = values * weights[rows] * ~fixed[columns]
    lengths = np.zeros(len(fixed))
    np.maximum.at(lengths, columns, np.abs(values))
    lengths[lengths == 0] = 1.0
    # Least squares by the augmented system, which is sparse and does not square the condition.
    right = np.r_[-residual.ravel() * weights, np.zeros(len(fixed))]
    values, columns, each = values / lengths[columns], columns + len(weights), np.arange(len(right))
    damping = np.clip(np.abs(right).max(), *_DAMPING_RANGE) * np.where(each < len(weights), 1, -1)
    entries = np.r_[values, values.conj(), damping]
    if not np.isfinite(entries).all():
        return z, factors
    matrix = scipy.sparse.csc_array(
        (entries, (np.r_[rows, columns, each], np.r_[columns, rows, each]))
    )
    old = np.r_[z.ravel(), factors]
    new = old + scipy.sparse.linalg.splu(matrix).solve(right)[len(weights) :] / lengths
    new[np.abs(new) < _CANCELLED * np.abs(old)] = 0
    return new[: z.size].reshape(z.shape), new[z.size :]
