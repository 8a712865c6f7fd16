"""How much memory there is, and the refusal of sizes that cannot fit in it."""

import contextlib
import ctypes
import functools
import os
import sys
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import jax
import numpy as np

ASSUMED = 2**36  # Bytes, where the system does not tell.
_GROUPS, _OWN_GROUPS = Path("/sys/fs/cgroup"), Path("/proc/self/cgroup")
MAPPINGS_SHARE = 0.7  # Of the usual 65,530, this leaves room for five of the largest solvers.
_MAPPINGS, _MAPPING_LIMIT = Path("/proc/self/maps"), Path("/proc/sys/vm/max_map_count")


@functools.cache
def host_capacity() -> int:
    """Return the host's memory in bytes.

    This is all of the memory, not what is free, so that it stays the same.
    """
    limits = []
    with contextlib.suppress(AttributeError, ValueError, OSError):
        limits.append(_physical())
    for path in _limit_files():
        with contextlib.suppress(ValueError, OSError):
            limits.append(int(path.read_text()))
    return min((limit for limit in limits if limit > 0), default=ASSUMED)


def _physical() -> int:
    if sys.platform != "win32":
        return os.sysconf("SC_PAGE_SIZE") * os.sysconf("SC_PHYS_PAGES")
    # MEMORYSTATUSEX has 64 bytes. It begins with its size, and its second 8 are the total.
    status = (ctypes.c_uint64 * 8)(64)
    ctypes.windll.kernel32.GlobalMemoryStatusEx(status)
    return status[1]


def _limit_files() -> Iterator[Path]:
    """Return the files that limit the memory of this process's control group and of each above it,
    in both versions of cgroups.
    """
    own = {"": "/", "memory": "/"}
    with contextlib.suppress(ValueError, OSError):
        for line in _OWN_GROUPS.read_text().splitlines():
            _, controllers, group = line.split(":", 2)
            own |= dict.fromkeys(controllers.split(","), group)
    for controller, name in (("", "memory.max"), ("memory", "memory.limit_in_bytes")):
        group = Path(own[controller].lstrip("/"))
        yield from (_GROUPS / controller / each / name for each in (group, *group.parents))


@functools.cache
def capacity(device: Any = None) -> int:
    """Return the memory in bytes, of this device or of the first."""
    stats = (device or jax.local_devices()[0]).memory_stats() or {}
    return stats.get("bytes_limit") or host_capacity()


def short_of_mappings() -> bool:
    """Return whether the process has used most of the memory mappings that Linux allows it.

    Each compiled CPU kernel takes about three, and at the limit the compiler aborts the process.
    """
    try:
        limit = int(_MAPPING_LIMIT.read_text())
        return _MAPPINGS.read_bytes().count(b"\n") > MAPPINGS_SHARE * limit
    except (OSError, ValueError):
        return False


def require(needed: float, what: str, remedy: str, available: int | None = None) -> None:
    """Refuse at once what would otherwise exhaust the memory after a long wait."""
    available = available or capacity()
    if needed > available:
        raise ValueError(
            f"{what} would need about {needed / 1e9:,.0f} GB of memory, and the limit here is "
            f"{available / 1e9:,.0f} GB. {remedy}"
        )


def require_variables(count: int, dtype: Any) -> None:
    """Refuse too many variables before any vector of them is made.

    No search holds fewer than 16.
    """
    needed = 16 * count * np.dtype(dtype).itemsize
    require(needed, f"A search over {count:,} variables", "Use fewer variables.")
