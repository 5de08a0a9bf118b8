"""Whether a Kalman filter is stable, how fast it forgets, and how large its covariance can get."""

from ltvkf.stability._assumptions import (
    Boundedness,
    GramianCheck,
    boundedness,
    controllability,
    observability,
)
from ltvkf.stability._bounds import CovarianceBounds, covariance_bounds
from ltvkf.stability._certificate import Certificate
from ltvkf.stability._certify import certify
from ltvkf.stability._record import transition_matrix
from ltvkf.stability._saved import Verification, verify
from ltvkf.stability.families import (
    FamilyCertificate,
    RandomLossCertificate,
    certify_dropouts,
    certify_lpv,
    certify_random_loss,
    certify_sampling,
    certify_switched,
    dropout_modes,
)

__all__ = [
    "Boundedness",
    "Certificate",
    "CovarianceBounds",
    "FamilyCertificate",
    "GramianCheck",
    "RandomLossCertificate",
    "Verification",
    "boundedness",
    "certify",
    "certify_dropouts",
    "certify_lpv",
    "certify_random_loss",
    "certify_sampling",
    "certify_switched",
    "controllability",
    "covariance_bounds",
    "dropout_modes",
    "observability",
    "transition_matrix",
    "verify",
]
