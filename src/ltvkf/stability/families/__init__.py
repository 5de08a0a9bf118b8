"""Certificates that hold for every sequence of modes, or for every schedule in a box."""

from ltvkf.stability.families._lpv import certify_lpv, certify_sampling
from ltvkf.stability.families._random_loss import RandomLossCertificate, certify_random_loss
from ltvkf.stability.families._result import FamilyCertificate
from ltvkf.stability.families._switched import certify_dropouts, certify_switched, dropout_modes

__all__ = [
    "FamilyCertificate",
    "RandomLossCertificate",
    "certify_dropouts",
    "certify_lpv",
    "certify_random_loss",
    "certify_sampling",
    "certify_switched",
    "dropout_modes",
]
