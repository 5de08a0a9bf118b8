"""Models and fitted results in files, without pickle."""

from ltvkf.storage._files import load, save

__all__ = ["load", "save"]
