"""`sweep`: the loop over batches."""

import contextlib
import functools
import json
import zlib
from typing import Any

import jax
import numpy as np
from jax import Array
from jax.sharding import Mesh

from swa_jax._api.sweep.batches import Batches, exchange, line_up
from swa_jax._api.sweep.checkpoint import Checkpoint
from swa_jax._api.sweep.identity import identify
from swa_jax._api.sweep.migration import was_adaptive
from swa_jax._api.sweep.runs import Runs, check_runs, refuse_tracing
from swa_jax._api.sweep.sizes import choose_size
from swa_jax._checks import check_flag, names_its_options
from swa_jax._driver.display import Bar
from swa_jax._machine import memory
from swa_jax._problem.problem import Problem
from swa_jax._run.result import Result, Status, with_warnings
from swa_jax._search.adaptive import Adaptive
from swa_jax._search.protocol import Method
from swa_jax._storage.files import PathLike
from swa_jax._xla.modes import own_modes, without_mesh


@names_its_options
def sweep(
    keys: Array,
    problem: Problem,
    method: Method | None = None,
    *,
    args: Any = None,
    starts: Any = None,
    lower: Any = None,
    upper: Any = None,
    batch_size: int | None = None,
    mesh: Mesh | None = None,
    checkpoint: PathLike | None = None,
    progress: bool = True,
    max_evals: Any = None,
    target: Any = None,
    patience: Any = None,
    x0: Any = None,
    weights: Any = None,
    history: bool = False,
    tolerance: Any = None,
    minima: int | None = None,
    confirmations: Any = None,
    damping: Any = None,
) -> Result:
    """Do one `run` for each key, in batches. The results come stacked in order, in NumPy arrays.

    Args:
        keys: A row of keys, as from `jax.random.split`.
        problem: The objective and its box.
        method: As for `run`. A traced setting may have one value for each run.
        args: Stacked arguments in place of the problem's: run i gets row i. An entry of None
            keeps the problem's own, for all runs.
        starts: Each run's own `x0`: shaped like that, with a leading axis for the runs.
        lower: Each run's own lower bounds, in place of the problem's: a row for each run. A run
            whose bounds are invalid ends with `Status.INVALID_BOUNDS`.
        upper: The same for the upper bounds.
        batch_size: The runs that are solved at once, on all devices together. The default suits
            the devices' memory.
        mesh: The devices among which each batch is shared, on one host or several.
        checkpoint: A `.npz` file for the finished batches. The same call continues from it.
        progress: Whether to show a progress bar.
        max_evals: As for `run`, or one for each run.
        target: The same.
        patience: The same.
        tolerance: The same.
        confirmations: The same.
        damping: The same. It changes no result, since a sweep has no derivatives.
        x0: As for `run`, and the same for all runs. So are `weights`, `history` and `minima`.
    """
    progress = check_flag("progress", progress)
    limits = {
        "max_evals": max_evals,
        "target": target,
        "patience": patience,
        "tolerance": tolerance,
        "confirmations": confirmations,
        "damping": damping,
    }
    own = {"args": args, "starts": starts, "lower": lower, "upper": upper}
    refuse_tracing((keys, problem, method, own, limits, x0, weights))
    # An empty mesh hides any that the user has set, which would clash with the sweep's own.
    with without_mesh(), own_modes():
        shared = {"x0": x0, "weights": weights, "history": history, "minima": minima}
        check = functools.partial(check_runs, keys, problem, **own, **shared, **limits)
        runs = check(method)
        if method is None and checkpoint is not None and was_adaptive(checkpoint, runs):
            runs = check(Adaptive())
        return with_warnings(solve_all(runs, line_up(mesh), batch_size, checkpoint, progress))


def solve_all(runs: Runs, mesh: Mesh, batch_size: Any, path: Any, progress: bool) -> Result:
    """Do the work of `sweep` on checked runs.

    Every host reads the checkpoint, and one writes it.
    """
    identity = identify(runs) if path is not None or mesh.is_multi_process else {}
    table, store = _Table(runs.count), None
    if path is not None:
        store = Checkpoint(path, identity, runs)
        for results in store.read():
            table.add(results)
        # Another size might round differently.
        batch_size = store.batch_size if batch_size is None else batch_size
    size = _agree(mesh, identity, table.done, choose_size(runs, mesh, batch_size))
    if jax.process_index() != mesh.devices[0].process_index:
        store, progress = None, False
    if store:
        store.batch_size = size
        store.check_writable()

    batches = Batches.of(runs, mesh, size)
    with contextlib.closing(Bar("run")) as bar:
        while True:
            if progress:
                bar.report(table.done, runs.count, table.best)
            if table.done == runs.count:
                break
            start, results = table.done, batches.solve(table.done)
            table.add(results)
            if store:
                store.add(start, results)
    if store:
        store.finish(table.results)
    exchange(mesh, 0)  # No host goes on before the file is whole.
    return table.results


def _agree(mesh: Mesh, identity: dict[str, Any], done: int, size: int) -> int:
    """Return the batch size that suits all hosts. Hosts that disagree would wait for ever."""
    sweeps, dones, sizes = exchange(mesh, zlib.crc32(json.dumps(identity).encode()), done, size).T
    if np.ptp(sweeps):
        raise ValueError("The hosts were given different sweeps. Make the same call on each.")
    if np.ptp(dones):
        raise ValueError("The hosts see different checkpoints. Use a file system that all share.")
    return int(sizes.min())


class _Table:
    """The results of all runs, filled in order."""

    def __init__(self, count: int) -> None:
        self.count, self.done = count, 0
        self.results: Any = None
        self.best: Any = None

    def add(self, results: Result) -> None:
        if self.results is None:
            memory.require(
                self.count * sum(leaf[0].nbytes for leaf in jax.tree.leaves(results)),
                f"The results of {self.count:,} runs",
                "Split the keys among several sweeps.",
                memory.host_capacity(),
            )
            self.results = jax.tree.map(
                lambda a: np.empty((self.count, *a.shape[1:]), a.dtype), results
            )
        start, self.done = self.done, self.done + len(results.status)
        for whole, part in zip(
            jax.tree.leaves(self.results), jax.tree.leaves(results), strict=True
        ):
            whole[start : self.done] = part
        fun = np.array(results.fun, float)
        fun[np.asarray(results.status) == Status.INFEASIBLE] = np.nan
        best = np.fmin.reduce(fun if fun.ndim == 1 else fun.reshape(-1, fun.shape[-1]))
        self.best = best if self.best is None else np.fmin(best, self.best)
