"""A CPU device that runs each program in the thread that calls it.

JAX's own hands a program to a pool of threads. A chain of short programs then hops from core to
core, and takes up to four times as long. JAX's switch for that is global, so we leave it.
"""

import functools
from typing import Any

from jaxlib import xla_client


@functools.cache
def device() -> Any:
    """Return that device. Its arrays must not reach the user, since they do not mix with others."""
    return xla_client.make_cpu_client(asynchronous=False, num_devices=1).local_devices()[0]
