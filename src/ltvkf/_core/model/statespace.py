"""The systems of python-control and scipy.signal, to and from the terms of a model."""

import math
import numbers
from collections.abc import Mapping, Sequence
from typing import Any, Literal, TypeAlias

import numpy as np
import scipy

from ltvkf._core.continuous.coefficients import read_coefficients
from ltvkf._core.continuous.dynamics import Dynamics
from ltvkf._core.continuous.integrators import DEFAULT_RTOL, read_integration
from ltvkf._core.continuous.times import read_interval
from ltvkf._core.inputs.arrays import as_real, read_choice, read_number
from ltvkf._core.linalg.stacks import Array, congruence
from ltvkf._core.model.terms import Term, read_terms
from ltvkf._core.system.extras import require
from ltvkf.errors import InputError

Library: TypeAlias = Literal["scipy", "control"]

# Two time steps that differ by less than this fraction are one, written in two ways.
_SAME_STEP = 1e-12


def read_statespace(
    system: Any, given: Mapping[str, Any], dt: object, noise_inputs: object
) -> dict[str, Any]:
    """The arguments of `Model`, from a system and those that the user has `given`."""
    if hasattr(system, "to_ss"):
        system = system.to_ss()
    if not all(hasattr(system, name) for name in ("A", "B", "C", "D", "dt")):
        raise InputError(
            "system must be a state-space system of python-control or scipy.signal, "
            f"but is a {type(system).__name__}."
        )
    step = _sampling_step(system, dt)
    A, B, C, D = (as_real(name, getattr(system, name)) for name in "ABCD")
    terms: dict[str, Any] = {"A": A, "C": C, **_names_of(system)}
    noisy = _read_noise_inputs(system, noise_inputs, B.shape[1])
    known_B, known_D = (np.delete(M, noisy, axis=1) for M in (B, D))
    if known_B.any() or known_D.any():
        terms |= {"B": known_B, "D": known_D}
    given = dict(given)
    if noisy:
        if given.get("G") is not None:
            raise InputError("Give G or noise_inputs, but not both: each says how noise enters.")
        given["G"] = B[:, noisy]
    if step is not None:
        if D[:, noisy].any():
            raise InputError(
                "A noise input reaches an output directly, through D. White noise in continuous "
                "time has no finite variance at an instant, so put that noise in R."
            )
        terms |= _sampled(step, F=A, Q=given.pop("Q"), G=given.pop("G", None), B=terms.get("B"))
    terms |= given
    return terms | _with_feedthrough(terms, D[:, noisy]) if D[:, noisy].any() else terms


def _sampling_step(system: Any, dt: object) -> float | None:
    """The interval at which to sample the system; None if it is discrete already."""
    kinds = {kind.__name__ for kind in type(system).__mro__}
    # To scipy.signal, the class says which kind of time it is. To python-control, None is either.
    if system.dt is None and kinds.isdisjoint(("lti", "dlti")):
        raise InputError(
            "system has an unspecified time step (its dt is None), so its A could be a transition "
            "matrix or a rate. If it is discrete, build it with dt=True or with its time step. "
            "If not, build it with dt=0."
        )
    if not system.dt and "dlti" not in kinds:
        if dt is None or isinstance(dt, bool):
            raise InputError(
                f"system is continuous in time (its dt is {system.dt}). Give dt, the interval at "
                "which it is sampled, or for irregular times use ltvkf.discretize."
            )
        return _read_step(dt)
    if dt is not None and dt is not True:
        step, stated = _read_step(dt), system.dt is not None and system.dt is not True
        if stated and not math.isclose(step, system.dt, rel_tol=_SAME_STEP):
            raise InputError(f"dt is {step:g}, but system is discrete, with dt = {system.dt:g}.")
    return None


def _read_step(dt: object) -> float:
    """A number above zero, or a duration in seconds."""
    return read_number("dt", read_interval(dt, name="dt").lengths[0].item(), 0.0)


def _names_of(system: Any) -> dict[str, list[str]]:
    """The labels of python-control, unless they are those that it makes up."""
    names = {}
    for kind, letter in (("state", "x"), ("output", "y")):
        labels = list(getattr(system, f"{kind}_labels", ()))
        if labels != [f"{letter}[{i}]" for i in range(len(labels))]:
            names[f"{kind}_names"] = labels
    return names


def _read_noise_inputs(system: Any, chosen: Any, count: int) -> list[int]:
    """The positions of inputs that are given by position or by name."""
    if chosen is None:
        return []
    labels, positions = list(getattr(system, "input_labels", ())), []
    for item in [chosen] if isinstance(chosen, str) or not np.iterable(chosen) else chosen:
        whole = isinstance(item, numbers.Integral) and not isinstance(item, bool)
        if isinstance(item, str) and item in labels:
            positions.append(labels.index(item))
        elif whole and -count <= int(item) < count:
            positions.append(int(item) % count)
        else:
            named = f", named {labels}" if labels else ""
            raise InputError(
                f"noise_inputs has {item!r:.60}, but system has {count} inputs{named}."
            )
    if len(set(positions)) < len(positions):
        raise InputError(f"noise_inputs is {chosen!r:.60}, which names an input twice.")
    return positions


def _sampled(step: float, **matrices: Any) -> dict[str, Array]:
    """A, Q and any B, over one interval."""
    if matrices["Q"] is None or any(map(callable, matrices.values())):
        raise InputError(
            "For a continuous system, Q and any G must be constant matrices. "
            "ltvkf.discretize takes functions of t."
        )
    terms = read_coefficients({name: M for name, M in matrices.items() if M is not None}, 0.0)
    how = read_integration(DEFAULT_RTOL, None)
    A, Q, _, B, _ = Dynamics(terms).windows(read_interval(step).intervals, how)
    return {"A": A[0], "Q": Q[0]} | ({"B": B[0]} if "B" in terms else {})


def _with_feedthrough(terms: Mapping[str, Any], H: Array) -> dict[str, Array]:
    """R and S of the measurement noise H w + v."""
    read = read_terms({name: terms[name] for name in "ACGQRS" if terms.get(name) is not None})[0]
    if any(callable(term.given) for term in read.values()):
        raise InputError("A noise input reaches an output, so Q, R and S cannot be functions.")
    Q, R = np.asarray(read["Q"].given), np.asarray(read["R"].given)
    S = np.asarray(read["S"].given) if "S" in read else np.zeros(H.T.shape)
    rows = {len(M) for M in (Q, R, S) if M.ndim == 3}
    if len(rows) > 1:
        raise InputError("A noise input reaches an output, so Q, R and S need equally many rows.")
    return {"R": R + congruence(H, Q) + (H @ S + (H @ S).mT), "S": S + Q @ H.T}


def constant_matrices(terms: Mapping[str, Term], names: str) -> dict[str, Array]:
    """The named matrices of a model that a system can stand for. An absent B or D is zero."""
    for name in ("state_offset", "output_offset"):
        if name in terms and (callable(terms[name].given) or np.asarray(terms[name].given).any()):
            raise InputError(
                f"The model has {name}, but a state-space system has no constant term. Make it a "
                "column of B or D, for an input that is always 1."
            )
    found = {}
    for name in terms.keys() & names:
        term = terms[name]
        if callable(term.given) or not np.size(term.given):
            stack = None
        else:
            stack = np.reshape(term.given, (-1, *term.shape))
        if stack is None or (stack != stack[0]).any():
            raise InputError(f"The model's {name} varies, but a state-space system is constant.")
        found[name] = np.array(stack[0], np.float64)
    (m, n), p = found["C"].shape, max(found[name].shape[1] if name in found else 0 for name in "BD")
    return {"B": np.zeros((n, p)), "D": np.zeros((m, p)), "G": np.eye(n)} | found


def numbered(letter: str, count: int) -> list[str]:
    """The labels that python-control would make up."""
    return [f"{letter}[{i}]" for i in range(count)]


def write_statespace(
    matrices: Sequence[Array], dt: object, library: object, **labels: Sequence[str]
) -> Any:
    """The discrete-time system (A, B, C, D). Only python-control takes the labels."""
    step = True if dt is True else _read_step(dt)
    if read_choice("library", library, ("scipy", "control")) == "scipy":
        return scipy.signal.StateSpace(*matrices, dt=step)
    control = require("control", needed_for="library='control'")
    # In python-control, a dot parts the name of a system from that of its signal.
    names = {kind: [name.replace(".", "_") for name in given] for kind, given in labels.items()}
    A, B, C, D = matrices
    if not B.size:  # python-control cannot build every system that has no input.
        B, D, names["inputs"] = np.zeros((len(A), 1)), np.zeros((len(C), 1)), numbered("u", 1)
    return control.ss(A, B, C, D, step, remove_useless_states=False, **names)
