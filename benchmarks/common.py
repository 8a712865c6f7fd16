"""What every benchmark shares: the header, timing and Markdown tables."""

import importlib.metadata
import os
import platform
import time
from collections.abc import Callable, Iterable, Mapping
from typing import Any

import jax
import numpy as np


def header(*packages: str) -> None:
    """Print the versions and the hardware."""
    versions = ", ".join(f"{p} {importlib.metadata.version(p)}" for p in ("jax", *packages))
    device = jax.devices()[0].device_kind
    print(f"{versions}; {device}, {platform.machine()}, {os.cpu_count()} cores\n")


def row(*cells: Any) -> None:
    print("| " + " | ".join(map(str, cells)) + " |", flush=True)


def table(*columns: str) -> None:
    print()
    row(*columns)
    print("|---" * len(columns) + "|")


def seconds(job: Callable[[], Any]) -> float:
    start = time.perf_counter()
    jax.block_until_ready(job())
    return time.perf_counter() - start


def cpu_seconds(job: Callable[[], Any]) -> tuple[float, Any]:
    """Return the job's seconds, summed over all cores, and its value."""
    start, value = time.process_time(), jax.block_until_ready(job())
    return time.process_time() - start, value


def alternate(jobs: Mapping[str, Callable[[], Any]], repeats: int = 5) -> dict[str, float]:
    """The median time of each job. They take turns, after one untimed call to compile."""
    times = [[seconds(job) for job in jobs.values()] for _ in range(repeats + 1)]
    return dict(zip(jobs, np.median(times[1:], axis=0), strict=True))


def megabytes() -> float:
    """The peak memory of this process."""
    import resource

    return resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 1e3


def stack(trees: Iterable[Any]) -> Any:
    return jax.tree.map(lambda *leaves: np.stack(leaves), *trees)


def keys(count: int) -> jax.Array:
    return jax.random.split(jax.random.key(0), count)
