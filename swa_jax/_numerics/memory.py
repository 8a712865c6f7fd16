"""How much memory there is, and the refusal of sizes that cannot fit in it."""

import contextlib
import functools
import os
from pathlib import Path
from typing import Any

import jax
import numpy as np

ASSUMED = 2**36  # Bytes, where the system does not tell.
_CONTAINER_LIMITS = "/sys/fs/cgroup/memory.max", "/sys/fs/cgroup/memory/memory.limit_in_bytes"
MAPPINGS_SHARE = 0.7  # Of the usual 65,530, this leaves room for five of the largest solvers.
_MAPPINGS, _MAPPING_LIMIT = Path("/proc/self/maps"), Path("/proc/sys/vm/max_map_count")


@functools.cache
def host_capacity() -> int:
    """In bytes. This is all of the memory, not what is free, so that it stays the same."""
    limits = []
    with contextlib.suppress(AttributeError, ValueError, OSError):
        limits.append(os.sysconf("SC_PAGE_SIZE") * os.sysconf("SC_PHYS_PAGES"))
    for path in _CONTAINER_LIMITS:
        with contextlib.suppress(ValueError, OSError):
            limits.append(int(Path(path).read_text()))
    return min(limits, default=ASSUMED)


@functools.cache
def capacity(device: Any = None) -> int:
    """In bytes, of this device or of the first."""
    stats = (device or jax.local_devices()[0]).memory_stats() or {}
    return stats.get("bytes_limit") or host_capacity()


def short_of_mappings() -> bool:
    """Whether the process has used most of the memory mappings that Linux allows it.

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
    """Before any vector of them is made. No search holds fewer than 16."""
    needed = 16 * count * np.dtype(dtype).itemsize
    require(needed, f"A search over {count:,} variables", "Use fewer variables.")
