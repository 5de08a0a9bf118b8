"""Refusal of jobs that cannot fit in memory or end in time, before any work is done."""

import contextlib
import functools
import math
import os
import sys
from decimal import Decimal

from ltvkf._core.system.cgroup import memory_limit
from ltvkf.errors import InputError, LimitError

if sys.platform != "win32":
    import resource

_MOST_SECONDS = 600.0


@functools.cache
def _installed_memory() -> float:
    # Where the system does not tell, as on Windows, only the absurd is refused.
    installed = 2**40
    with contextlib.suppress(AttributeError, ValueError, OSError):
        installed = os.sysconf("SC_PAGE_SIZE") * os.sysconf("SC_PHYS_PAGES")
    return min(installed, memory_limit())


def _address_space() -> float:
    if sys.platform != "win32" and (limit := resource.getrlimit(resource.RLIMIT_AS)[0]) > 0:
        return limit
    return math.inf


def _setting(name: str, unit: str) -> float | None:
    if (text := os.environ.get(name)) is None:
        return None
    with contextlib.suppress(ValueError):
        if (value := float(text)) >= 0:
            return value
    raise InputError(f"{name} must be a number of {unit}, but is {text!r}.")


def _billionths(count: int) -> str:
    """`count` / 1e9 to three digits, even if it is too large for a float."""
    return f"{count / 1e9:.3g}" if count < 1e300 else f"{Decimal(count).scaleb(-9):.3g}"


def check_memory(numbers: int, alternative: str) -> None:
    """Refuse a result of this many float64 numbers if the process cannot hold it."""
    if (limit := _setting("LTVKF_MEMORY_LIMIT", "bytes")) is None:
        limit = min(_installed_memory(), _address_space())
    if 8 * numbers > limit:
        raise LimitError(
            f"The results would take {_billionths(8 * numbers)} GB of memory, and the limit is "
            f"{limit / 1e9:.3g} GB. {alternative}"
        )


def check_time(steps: int, nanoseconds: int, alternative: str) -> None:
    """Refuse this many steps of about this length, where no data bound their number.

    The length is a fixed estimate, so that a job is refused on every machine or on none.
    """
    if (limit := _setting("LTVKF_TIME_LIMIT", "seconds")) is None:
        limit = _MOST_SECONDS
    if steps * nanoseconds > limit * 1e9:
        raise LimitError(
            f"This would take about {_billionths(steps * nanoseconds)} seconds, and the limit is "
            f"{limit:.3g}, unless LTVKF_TIME_LIMIT sets another. {alternative}"
        )
