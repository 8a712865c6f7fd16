"""Progress bars, and the pacing that lets Python interrupt a compiled loop."""

import dataclasses
import time
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

CHUNK_SECONDS = 0.1  # Long beside the cost of a call, and short to a person.
MAX_SPEED_UP = 16  # From one chunk to the next, since a short chunk is timed poorly.


class Bar:
    """A tqdm bar with the best value. It appears at the first report."""

    def __init__(self, unit: str) -> None:
        self._unit, self._bar = unit, None

    def report(self, done: Any, total: Any, best: Any = None) -> None:
        if self._bar is None:
            from tqdm.auto import tqdm  # In a notebook, importing it loads the widgets.

            self._bar = tqdm(total=int(total), initial=int(done), unit=self._unit, miniters=0)
        if best is not None:
            values = ", ".join(f"{value:.6g}" for value in np.ravel(best).tolist())
            self._bar.set_postfix_str(f"{'ideal' if np.ndim(best) else 'best'}={values}", False)
        self._bar.update(int(done) - self._bar.n)

    def close(self) -> None:
        if self._bar is not None:
            self._bar.close()
        self._bar = None


@jax.tree_util.register_static
@dataclasses.dataclass(frozen=True)
class Reporter:
    """Reports from inside compiled code, by a callback. A batch of runs shares one bar."""

    def __call__(self, done: Array, total: Array, best: Array, last: bool) -> None:
        def show(*values: Any) -> None:
            _TRACED_BAR.report(*values)
            if last:
                _TRACED_BAR.close()

        counts = jnp.stack([done, total]).astype(jnp.float32)  # A sum could overflow int32.
        counts, best = _pooled(counts, best)
        jax.debug.callback(show, counts[0], counts[1], best)


_TRACED_BAR = Bar("eval")


@jax.custom_batching.custom_vmap
def _pooled(counts: Array, best: Array) -> tuple[Array, Array]:
    return counts, best


@_pooled.def_vmap
def _pool(size: int, batched: Any, counts: Array, best: Array) -> Any:
    counts = counts.sum(axis=0) if batched[0] else size * counts
    return _pooled(counts, jnp.nanmin(best, axis=0) if batched[1] else best), (False, False)


class Pace:
    """How many evaluations fill a chunk. It is kept for the next run of the same problem."""

    def __init__(self) -> None:
        self.evals = 64

    def chunk(self, work: Callable[[int], int]) -> None:
        """Call `work`, which is told how many evaluations to make and returns how many it made."""
        start = time.perf_counter()
        made = work(self.evals)
        room = CHUNK_SECONDS / (time.perf_counter() - start)
        # A run that ends early has not shown that the chunk was too long.
        fitting = max(made * room, self.evals * (room > 1))
        self.evals = max(1, int(min(fitting, MAX_SPEED_UP * self.evals, 2**30)))
