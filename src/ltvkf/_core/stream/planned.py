"""The planned path: ordinary calls of a stream that are like an earlier one.

The first call of each kind, by the names and shapes of its terms, is read by the general path.
That leaves a plan, by which later ones only copy their numbers into place and run one kernel.
Under engine="auto" that kernel is NumPy's, until another thread has loaded numba's.
"""

import math
import os
import sys
import threading
from collections.abc import Mapping
from typing import Any, TypeAlias

import numpy as np

from ltvkf._core.inputs.arrays import as_real
from ltvkf._core.kalman.records import Guard
from ltvkf._core.kalman.step_table import NEW_Q, NEW_R, VALID_Q, VALID_R, StepShape, StepTable
from ltvkf._core.linalg.stacks import Array
from ltvkf._core.model.step_terms import Part, part_of, read_row, steps_left
from ltvkf._core.run import numba_loader
from ltvkf._core.run.driver import GUARDS
from ltvkf._core.run.engines import NUMPY, compiled
from ltvkf._core.run.job import read_gate
from ltvkf._core.stream.state import Settings
from ltvkf._core.stream.unrolled import plain_numbers
from ltvkf.errors import InputError, MissingExtraError

_FLOAT64 = np.dtype(np.float64)
# The flag that tells the kernel of a change in each term that it must check as a covariance.
_CHANGE_FLAGS = {"Q": NEW_Q, "G": NEW_Q, "R": NEW_R}
# For each of step, update and predict. A stream with more kinds of call forgets the oldest.
_MOST_PLANS = 64
# As for records: beyond this, "auto" leaves the products to BLAS and its threads.
_MOST_COMPILED_STATES = 400
# A step in NumPy takes about this many seconds, and this many more times (n + m)³.
_SECONDS_PER_CALL, _SECONDS_PER_PRODUCT = 2e-5, 1e-10
# Numba is loaded once NumPy's steps have taken about as many seconds as that will: the first if
# numba has yet to be imported, and the second if only its kernel is missing.
_WORTH_IMPORTING, _WORTH_LOADING = 0.4, 0.1

#: One step's terms as the general path has read them, with axes of series and time.
CheckedTerms: TypeAlias = Mapping[str, Array]
#: A given term's view of the table, and the shape and type that it is given in; None if it is off.
_Target: TypeAlias = tuple[Array, tuple[int, ...], np.dtype[Any]] | None


class Plan:
    """Where each term of one kind of call goes, and the kernel that does the call."""

    def __init__(
        self, settings: Settings, k: int, part: Part, table: StepTable, targets: dict[str, _Target]
    ) -> None:
        model, slots = settings.model, table.slots
        self.table, self.m, self._count = table, table.shape.m, table.shape.value_count
        self._stop = k + min(steps_left(model, k, half, targets) for half in part)
        self._y, self._u, self._has_inputs = slots["y"], slots["u"], bool(model.n_inputs)
        self._p = table.shape.p
        slots["gate"][:] = read_gate(settings.gate, self.m)

        self._targets = targets
        # The bytes of the last Q, G and R. Only one that differs is checked again.
        self._last: dict[str, bytes | None] = dict.fromkeys(targets)
        # For each term that the model holds as a stack: its slot, its rows and its flag.
        self._stacks: list[tuple[Array, Array, int]] = []
        for name, term in model._terms.items():
            if name in slots and name not in targets and part_of(name) in part:
                numbers = np.asarray(term.given)
                if term.rows is None:
                    slots[name][...] = numbers
                else:
                    stack = numbers[0] if numbers.ndim > len(term.shape) + 1 else numbers
                    self._stacks.append((slots[name], stack, _CHANGE_FLAGS.get(name, 0)))
        # The model has checked its own Q and R.
        self._valid = VALID_Q * ("Q" not in targets) | VALID_R * ("R" not in targets)

        self._guard = GUARDS[settings.form]
        may_change = settings.engine == "auto" and table.shape.n <= _MOST_COMPILED_STATES
        use_numba = settings.engine == "numba" or (may_change and WARM_UP.ready)
        self._choose(use_numba)
        if may_change and not use_numba:
            products = (table.shape.n + self.m) ** 3
            self._seconds = _SECONDS_PER_CALL + _SECONDS_PER_PRODUCT * products

    def _choose(self, use_numba: bool) -> None:
        shape = self.table.shape
        self._kernel = (compiled() if use_numba else NUMPY).single_step(self.table, self._guard)
        WARM_UP.ready |= use_numba
        self._new = NEW_Q * (shape.g > 0) | NEW_R * (shape.m > 0)
        #: What a call costs, for as long as numba may yet take over.
        self._seconds = 0.0

    def load(self, given: Mapping[str, Any]) -> bool:
        """Copy in the given terms, if they are arrays of the kind that this plan is for."""
        targets = self._targets
        if len(given) != len(targets):
            return False
        for name, value in given.items():
            if (target := targets.get(name)) is None:
                if value is None and name in targets:
                    continue
                return False
            into, shape, dtype = target
            if type(value) is not np.ndarray or value.shape != shape or value.dtype != dtype:
                return False
            if name not in _CHANGE_FLAGS:
                into[...] = value
            elif (content := value.tobytes()) != self._last[name]:
                # In this order, an interruption cannot leave numbers that pass for checked.
                self._new |= _CHANGE_FLAGS[name]
                self._last[name] = None
                into[...] = value
                self._last[name] = content
        return True

    def run(
        self, k: int, previous: Array, y: Any, u: Any, checked: CheckedTerms | None
    ) -> tuple[Array, float] | None:
        """After `load`, the call's values and log-likelihood; None if it is not an ordinary one.

        `checked` has the terms if the general path has just read them.
        """
        if k >= self._stop or (self.m and not _put("y", self._y, y)):
            return None
        if not (_put("u", self._u, u) if self._p else u is None or self._has_inputs):
            return None
        for into, stack, flag in self._stacks:
            self._new |= flag
            into[...] = stack[k % len(stack)]
        valid = self._valid
        if checked is not None:
            # The general path allows float32 more rounding than the kernel does, and mends a
            # covariance that is indefinite only by rounding. So its Q and R are used unchecked.
            valid, slots = VALID_Q | VALID_R, self.table.slots
            for name in self._targets.keys() & "QR":
                slots[name][...] = checked[name][0, 0]
        if self._seconds and WARM_UP.spend(self._seconds):
            self._choose(use_numba=True)
        values = np.empty(self._count)
        loglik = self._kernel(previous, values, self._new and self._new | valid)
        if loglik != loglik:  # NaN: a term is not valid, or the step would lose its digits.
            return None
        self._new = 0
        return values, loglik


class Plans:
    """The plans of one of a filter's methods."""

    def __init__(self, settings: Settings, part: Part) -> None:
        self._settings, self.part = settings, part
        self._plans: dict[tuple[Any, ...], Plan] = {}
        self._latest: Plan | None = None
        #: By how many steps the method moves the filter.
        self.moves = int(Part.PREDICT in part)

    def load(self, given: Mapping[str, Any]) -> Plan | None:
        """The plan for a call with these terms, if there is one, with the terms copied in."""
        plan = self._latest
        if plan is not None and plan.load(given):
            return plan
        try:
            key, arrays = _kind_of(given)
        except InputError:
            return None
        plan = self._latest = self._plans.get(key)
        return plan if plan is not None and plan.load(arrays) else None

    def learn(self, k: int, given: Mapping[str, Any], terms: CheckedTerms) -> dict[str, Any]:
        """Plan for calls like one that the general path has read as `terms`, if that can be done.

        Return `given`, and with it this step's values of the model's terms that are functions.
        A plan treats those as given.
        """
        settings, part = self._settings, self.part
        given = dict(given) | {
            name: terms[name][0, 0]
            for name, term in settings.model._terms.items()
            if callable(term.given) and name in terms and name not in given
            if part_of(name) in part
        }
        key, arrays = _kind_of(given)
        if key in self._plans or settings.series or settings.form == "sqrt" or "S" in terms:
            return given
        m, n = terms["C"].shape[2:]
        p = max((terms[name].shape[3] for name in "BD" if name in terms), default=0)
        g = terms["Q"].shape[3] * self.moves
        table = StepTable(StepShape(n, m * (Part.UPDATE in part), g, p, "G" in terms), terms)
        targets: dict[str, _Target] = dict.fromkeys(given)
        for name, array in arrays.items():
            if array is not None:
                if (view := _view(table.slots[name], array.shape)) is None:
                    return given
                targets[name] = view, array.shape, array.dtype
        if len(self._plans) >= _MOST_PLANS:
            del self._plans[next(iter(self._plans))]
        self._plans[key] = Plan(settings, k, part, table, targets)
        return given


def _kind_of(given: Mapping[str, Any]) -> tuple[tuple[Any, ...], dict[str, Any]]:
    """The names, shapes and types of a call's terms, as a key; and the terms as arrays."""
    key: list[Any] = []
    arrays = {}
    for name, value in given.items():
        array = arrays[name] = None if value is None else as_real(name, value)
        key += (name,) if array is None else (name, array.shape, array.dtype)
    return tuple(key), arrays


def _view(slot: Array, shape: tuple[int, ...]) -> Array | None:
    """The entries of a term that a valid array of this shape gives: all, or the diagonal."""
    if math.prod(shape) == slot.size:
        return slot.reshape(shape)
    if slot.ndim == 1:
        return slot
    # For a matrix that is not square, a scalar is valid only if it is zero.
    return slot.reshape(-1)[:: len(slot) + 1] if len(slot) == slot.shape[1] else None


def _put(name: str, slot: Array, value: Any) -> bool:
    """Write y or u into its place, if it fits. The kernel refuses what is not finite."""
    if type(value) is np.ndarray and value.dtype is _FLOAT64:
        if value.shape == slot.shape:
            slot[...] = value
            return True
        if value.shape == (len(slot), 1):
            slot[...] = value[:, 0]
            return True
    elif value is None:
        slot.fill(math.nan)
        return True
    elif (numbers := plain_numbers(value, len(slot))) is not None:
        slot[...] = numbers
        return True
    try:
        slot[...] = read_row(name, value, len(slot), None, 0)[0, 0]
    except InputError:
        return False
    return True


class WarmUp:
    """Adds up what single steps have cost in NumPy, and has their kernel compiled once it pays."""

    def __init__(self) -> None:
        #: Whether the compiled step can be had without waiting.
        self.ready = False
        self._spent = 0.0
        self._thread: threading.Thread | None = None

    def spend(self, seconds: float) -> bool:
        """Count steps that NumPy is about to do, and return `ready`."""
        if self._thread is None and not self.ready:
            self._spent += seconds
            if self._spent >= (_WORTH_LOADING if "numba" in sys.modules else _WORTH_IMPORTING):
                self._start()
        return self.ready

    def wait(self) -> None:
        """Return once no compilation is under way."""
        thread = self._thread
        if thread is not None and thread.is_alive() and thread is not threading.current_thread():
            thread.join()

    def _start(self) -> None:
        # It is no daemon, because a process that exits while LLVM is at work may crash.
        self._thread = threading.Thread(target=self._load, name="ltvkf-warm-up", daemon=False)
        if hasattr(os, "register_at_fork"):  # A child would inherit numba's locks while held.
            os.register_at_fork(before=self.wait)
        try:
            self._thread.start()
        except RuntimeError:  # No thread can start, so the stream stays with NumPy.
            return

    def _load(self) -> None:
        if numba_loader.works() and threading.main_thread().is_alive():
            try:
                compiled().single_step(StepTable(StepShape(1, 1, 1, 0, False)), Guard(0.0, False))
            except MissingExtraError:  # "auto" answers wherever NumPy can.
                return
            self.ready = True


WARM_UP = WarmUp()
