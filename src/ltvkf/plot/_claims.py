"""What a certificate claims, and at which steps, so that no plot draws more than was proved."""

from typing import Any

import numpy as np
from numpy.typing import NDArray

from ltvkf._core.linalg.stacks import Mask
from ltvkf.errors import InputError
from ltvkf.plot._arguments import read_result
from ltvkf.stability import Certificate, FamilyCertificate

AnyCertificate = Certificate | FamilyCertificate


def read_certificate(name: str, value: object, *, also: str | None = None) -> AnyCertificate:
    """A certificate that is not a refusal. `also` is another call that the argument may be from."""
    source = "certify" if also is None else f"{also} or certify"
    certificate: AnyCertificate = (
        value
        if isinstance(value, FamilyCertificate)
        else read_result(name, value, Certificate, source)
    )
    if not certificate.certified:
        raise InputError(
            f"{name} is not certified, so it has no bounds to draw. {certificate.reasons[0]}"
        )
    return certificate


def covered(certificate: AnyCertificate, steps: NDArray[Any]) -> Mask:
    """Which of these steps the claim is about."""
    stop = np.inf
    if isinstance(certificate, Certificate) and certificate.scope != "all time":
        stop = len(certificate.observability.gramians) + certificate.observability.window - 1
    return (certificate.start <= steps) & (steps < stop)


def floor_of(certificate: AnyCertificate) -> float:
    """The floor of the predicted covariance. A family's certificate claims none above 0."""
    return certificate.floor if isinstance(certificate, Certificate) else 0.0
