"""The limits of this process, and refusal of jobs that cannot fit in memory or end in time.

On Linux the limits include those of its control groups, of either version.
"""

import contextlib
import functools
import math
import os
import re
import sys
from collections.abc import Iterator
from decimal import Decimal
from pathlib import Path, PurePosixPath

from ltvkf.errors import InputError, LimitError

if sys.platform != "win32":
    import resource

# In seconds.
_DEFAULT_TIME_LIMIT = 600.0
_THIS_PROCESS = Path("/proc/self")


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
    return (
        f"{count / 1e9:.3g}" if count < sys.float_info.max else f"{Decimal(count).scaleb(-9):.3g}"
    )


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
        limit = _DEFAULT_TIME_LIMIT
    if steps * nanoseconds > limit * 1e9:
        raise LimitError(
            f"This would take about {_billionths(steps * nanoseconds)} seconds, and the limit is "
            f"{limit:.3g}, unless LTVKF_TIME_LIMIT sets another. {alternative}"
        )


def memory_limit(process: Path = _THIS_PROCESS) -> float:
    """How many bytes the control groups allow the process, or inf."""
    names = ("memory.max", "memory.limit_in_bytes")
    folders = _cgroup_folders("memory", process)
    limits = (limit for folder in folders for name in names for limit in _numbers(folder / name))
    return min(limits, default=math.inf)


def cpu_limit(process: Path = _THIS_PROCESS) -> float:
    """How many cores' worth of time the process may use, or inf."""
    limit = math.inf
    for folder in _cgroup_folders("cpu", process):
        numbers = _numbers(folder / "cpu.max") or [
            *_numbers(folder / "cpu.cfs_quota_us"),
            *_numbers(folder / "cpu.cfs_period_us"),
        ]
        if len(numbers) == 2 and min(numbers) > 0:
            limit = min(limit, numbers[0] / numbers[1])
    return limit


def _lines(path: Path) -> list[str]:
    try:
        return os.fsdecode(path.read_bytes()).splitlines()
    except OSError:
        return []


def _numbers(path: Path) -> list[int]:
    """The numbers in a file. Its word for no limit, "max" or "-1", is not one."""
    return [int(word) for line in _lines(path) for word in line.split() if word.isdecimal()]


def _cgroup_folders(controller: str, process: Path) -> Iterator[Path]:
    """The folders of the process's group and of its ancestors, whose limits all hold."""
    groups = {}
    for line in _lines(process / "cgroup"):
        controllers, _, path = line.partition(":")[2].partition(":")
        if not controllers or controller in controllers.split(","):
            groups["cgroup" if controllers else "cgroup2"] = PurePosixPath(path)
    for line in _lines(process / "mountinfo") if groups else ():
        # A mount may show only a part of the hierarchy, which need not hold this group.
        with contextlib.suppress(ValueError):
            mount, _, filesystem = line.partition(" - ")
            kind, *_, options = filesystem.split()
            if kind in groups and (kind == "cgroup2" or controller in options.split(",")):
                root, point = map(_unescape, mount.split()[3:5])
                inside = groups[kind].relative_to(root)
                if ".." not in inside.parts:
                    yield from (Path(point, folder) for folder in (inside, *inside.parents))


def _unescape(field: str) -> str:
    return re.sub(r"\\([0-7]{3})", lambda octal: chr(int(octal[1], 8)), field)
