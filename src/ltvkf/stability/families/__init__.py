"""Certificates that hold for every sequence of modes, or for every schedule in a box."""

from ltvkf.stability.families._lpv import certify_lpv
from ltvkf.stability.families._result import FamilyCertificate
from ltvkf.stability.families._switched import certify_dropouts, certify_switched, dropout_modes

__all__ = [
    "FamilyCertificate",
    "certify_dropouts",
    "certify_lpv",
    "certify_switched",
    "dropout_modes",
]
