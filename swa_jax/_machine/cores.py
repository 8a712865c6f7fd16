"""The processor's cores."""

import os


def available() -> int:
    """Return how many this process may run on. On a cluster, that is often a few of the host's."""
    return len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1
