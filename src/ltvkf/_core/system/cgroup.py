"""The limits that Linux control groups, of either version, put on this process."""

import contextlib
import math
import os
import re
from collections.abc import Iterator
from pathlib import Path, PurePosixPath

_OWN = Path("/proc/self")


def memory_limit(process: Path = _OWN) -> float:
    """In bytes, or inf."""
    names = ("memory.max", "memory.limit_in_bytes")
    folders = _folders("memory", process)
    limits = (limit for folder in folders for name in names for limit in _numbers(folder / name))
    return min(limits, default=math.inf)


def cpu_limit(process: Path = _OWN) -> float:
    """How many cores' worth of time the process may use, or inf."""
    limit = math.inf
    for folder in _folders("cpu", process):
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


def _folders(controller: str, process: Path) -> Iterator[Path]:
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
