"""The memory that this process can still take."""

import ctypes
import os
import re
import sys
from contextlib import suppress
from pathlib import Path

_ROOT = Path("/")
_ASSUMED = 2**32  # Where the system does not say.
# For cgroups of version 2 and 1: the entry in /proc/self/cgroup, the mount, the limit, the use and the cache.
_CGROUPS = [
    ("", "sys/fs/cgroup", "memory.max", "memory.current", "inactive_file"),
    (
        "memory",
        "sys/fs/cgroup/memory",
        "memory.limit_in_bytes",
        "memory.usage_in_bytes",
        "total_inactive_file",
    ),
]

ALWAYS_FITS = 2**26
"""Bytes that are not worth asking about, since that takes a millisecond."""


def available_memory() -> int:
    """In bytes: the least of what the machine, the process's cgroups and its address space have left."""
    return max(0, min([_physical(), *_left_in_cgroups(), *_left_in_address_space()]))


def _find(path: Path, pattern: str) -> str:
    """The pattern's group in the file, or "" if either is missing."""
    with suppress(OSError):
        if match := re.search(pattern, path.read_text(errors="replace"), re.MULTILINE):
            return match[1]
    return ""


def _physical() -> int:
    if kilobytes := _find(_ROOT / "proc/meminfo", r"^MemAvailable:\s*(\d+)"):
        return 1024 * int(kilobytes)
    if sys.platform == "win32":
        status = (ctypes.c_uint64 * 8)(64)  # MEMORYSTATUSEX, which starts with its own size.
        return status[2] if ctypes.windll.kernel32.GlobalMemoryStatusEx(status) else _ASSUMED
    with suppress(ValueError, OSError):  # macOS gives only the total.
        return os.sysconf("SC_PHYS_PAGES") * os.sysconf("SC_PAGE_SIZE") // 2
    return _ASSUMED


def _left_in_cgroups() -> list[int]:
    left = []
    for entry, mount, limit_file, use_file, cache in _CGROUPS:
        own = Path(_find(_ROOT / "proc/self/cgroup", rf"^\d+:{entry}:/(.*)"))
        for folder in (_ROOT / mount / group for group in (own, *own.parents)):
            if limit := _find(folder / limit_file, r"^(\d+)"):
                used = int(_find(folder / use_file, r"^(\d+)") or 0)
                reclaimable = int(_find(folder / "memory.stat", rf"^{cache} (\d+)") or 0)
                left.append(int(limit) - used + reclaimable)
    return left


def _left_in_address_space() -> list[int]:
    if sys.platform == "win32":
        return []
    import resource

    limit = resource.getrlimit(resource.RLIMIT_AS)[0]
    if limit == resource.RLIM_INFINITY:
        return []
    return [limit - 1024 * int(_find(_ROOT / "proc/self/status", r"^VmSize:\s*(\d+)") or 0)]
