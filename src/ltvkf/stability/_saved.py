"""What all certificates share: ceilings for each state, and a proof that saves and is verified."""

import decimal
import json
import math
import os
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any

import numpy as np

from ltvkf import checker
from ltvkf._core.linalg.stacks import Array, Mask, frozen
from ltvkf._core.report import Judged, Printed, Report
from ltvkf._core.scan.maps import scaled_product
from ltvkf._core.system.files import write_bytes
from ltvkf.errors import InputError

_CLAIMS = ("rate", "overshoot", "start", "ceiling", "largest_prior")
# After 2⁴⁰ steps a mode that decays by 1e-9 a step has underflowed, and one that lasts has not.
_SETTLING_SQUARINGS, _LOG_RANGE = 40, 300


def format_bound(bound: float, digits: int = 4, *, lower: bool = False) -> str:
    """A bound for a report, rounded outward so that what is printed holds too."""
    context = decimal.Context(digits, decimal.ROUND_FLOOR if lower else decimal.ROUND_CEILING)
    return f"{float(context.create_decimal(repr(float(bound)))):.{digits}g}"


def claims_of(proof: str) -> dict[str, Any]:
    """The fields of a certificate that the text of a proof states."""
    contents = json.loads(proof)
    claims = {name: math.inf if contents[name] is None else contents[name] for name in _CLAIMS}
    variances = [math.inf if each is None else each for each in contents["variances"]]
    return {**claims, "variances": frozen(np.array(variances, float)), "proof": proof}


def settling_states(A: Array, noisy: Mask, *, in_turn: bool) -> tuple[int, ...]:
    """The states that noise cannot reach, going by the zeros of A, and that do not decay.

    `noisy` marks those that noise enters. The rows of A act in turn, or else each one alone.
    """
    for _ in noisy:
        noisy = noisy | (A.any(axis=0) @ noisy)
    quiet = np.flatnonzero(~noisy)
    if not len(quiet):
        return ()
    power = A[:, quiet][..., quiet]
    if in_turn:
        product, log_size = scaled_product(power)
        power = product[None] * np.exp(np.clip(log_size, -_LOG_RANGE, _LOG_RANGE))
    for _ in range(_SETTLING_SQUARINGS):
        power = power @ power
        power /= np.maximum(1.0, np.abs(power).max(axis=(1, 2), keepdims=True))
    return tuple(quiet[(power != 0).any(axis=(0, 2))].tolist())


class Saved(Judged, Printed):
    """A certificate with these attributes, which may have a proof that the checker reads."""

    if TYPE_CHECKING:

        @property
        def variances(self) -> Array: ...

        @property
        def state_names(self) -> tuple[str, ...] | None: ...

        @property
        def proof(self) -> str | None: ...

    def __setstate__(self, state: dict[str, Any]) -> None:
        # Older pickles know neither the variances nor, therefore, how many there are.
        vars(self).update({"variances": frozen(np.zeros(0)), **state})

    @property
    def bounded(self) -> bool:
        """Whether every state's variance has a ceiling."""
        if not len(self.variances):
            return math.isfinite(getattr(self, "ceiling", math.inf))
        return bool(np.isfinite(self.variances).all())

    @property
    def checked(self) -> bool:
        """Whether it has a proof that passed the exact check."""
        return self.proof is not None

    def save(self, path: str | os.PathLike[str]) -> None:
        """Write the claims, the model and the witness as JSON, for `ltvkf.verify`.

        Raises
        ------
        InputError
            If the certificate has no checked proof, or its fields no longer agree with it.
        """
        if fault := self._fault():
            raise InputError(f"This certificate cannot be saved: {fault}.")
        write_bytes(path, str(self.proof).encode())

    def _unchecked(self) -> str:
        """Why there is no proof."""
        return "it has no proof, because it claims nothing or was made by an earlier version"

    def _changed(self, claims: dict[str, Any]) -> list[str]:
        """The fields that are not those of the proof."""
        return [k for k, x in claims.items() if not np.array_equal(getattr(self, k, x), x)]

    def _fault(self) -> str | None:
        if self.proof is None:
            return self._unchecked()
        changed = self._changed(claims_of(self.proof))
        return f"its {changed[0]} is not the one that was proved" if changed else None

    def _names(self) -> list[str]:
        return list(self.state_names or (f"x[{i}]" for i in range(len(self.variances))))

    def _table(self) -> list[tuple[str, ...]]:
        if not np.isfinite(self.variances).any():
            return []
        rows = [
            (name, format_bound(each), format_bound(math.sqrt(each)))
            if each < math.inf
            else (name, "none", "none")
            for name, each in zip(self._names(), self.variances, strict=True)
        ]
        return [("state", "variance at most", "deviation at most"), *rows]

    def _settling(self) -> list[tuple[str, str]]:
        """Of the states with a ceiling, which only settle, and which may forget exponentially."""
        settles, names = getattr(self, "settles", ()), self._names()
        bounded = [i for i, each in enumerate(self.variances) if settles and each < math.inf]
        quiet = ", ".join(names[i] for i in bounded if i in settles)
        others = ", ".join(names[i] for i in bounded if i not in settles)
        rows = []
        if quiet:
            text = "reached by no process noise, so errors need not shrink exponentially"
            rows.append(("only settle", f"{quiet}: {text}"))
        if others:
            # Noise may reach each of two states and still miss their difference.
            text = (
                "driven by noise or decaying, so errors may fade exponentially, but for what the "
                "rest pass on. No rate is proved"
            )
            rows.append(("may forget", f"{others}: {text}"))
        return rows


@dataclass(frozen=True, repr=False)
class Verification(Judged, Printed):
    """The verdict of the exact check.

    Attributes
    ----------
    holds : bool
        Whether the claims are proved for the model that the file states.
    reasons : tuple of str
        Why they are not. Empty if they are.
    """

    holds: bool
    reasons: tuple[str, ...]

    def __repr__(self) -> str:
        return f"Verification(holds={self.holds}, reasons={self.reasons})"

    def _report(self) -> Report:
        return Report(
            "Verified in exact arithmetic" if self else "Not verified", notes=self.reasons
        )


def verify(certificate: "str | os.PathLike[str] | Saved") -> Verification:
    """Check a certificate, or its saved file, in exact rational arithmetic.

    It runs ``ltvkf/checker.py``, which shares nothing with the search that found the proof, and
    which also runs alone: ``python checker.py FILE``.

    Parameters
    ----------
    certificate : path, Certificate, FamilyCertificate or RandomLossCertificate

    Returns
    -------
    Verification
        It does not hold if a claim, the model or the witness was changed, if the file is damaged
        or larger than 16 MiB, or if the certificate has no proof. Of a `Certificate`, it is about
        the rate and the ceilings, with the start, overshoot and priors that its file states.

    Raises
    ------
    InputError
        If the argument is neither a path nor a certificate.
    OSError
        If the file cannot be read.

    Examples
    --------
    >>> from ltvkf import Model, certify_dropouts
    >>> verify(certify_dropouts(Model(A=1, C=1, Q=1, R=1), 3)).holds
    True
    """
    if isinstance(certificate, Saved):
        fault = certificate._fault()
        reason = f"Refused: {fault}." if fault else checker.refusal(str(certificate.proof).encode())
    elif isinstance(certificate, str | os.PathLike):
        reason = checker.refusal(checker.read(certificate))
    else:
        raise InputError(
            f"certificate must be a path or a certificate, but is a {type(certificate).__name__}."
        )
    return Verification(reason is None, (reason,) if reason else ())
