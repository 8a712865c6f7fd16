"""A batch of runs, shared out among devices or threads. None talks to another in the loop."""

import abc
import dataclasses
import functools
import math
from typing import Any

import jax
import numpy as np
from jax.sharding import AxisType, Mesh, NamedSharding
from jax.sharding import PartitionSpec as P

from swa_jax._api.sweep import cores, sizes
from swa_jax._api.sweep.runs import Runs, with_key_data
from swa_jax._checks import is_key
from swa_jax._driver import code
from swa_jax._driver.runs import RunAxis, Shared
from swa_jax._driver.stepped import Stepped
from swa_jax._driver.traced import in_slots
from swa_jax._run.result import Result
from swa_jax._xla import compiler

AXIS = "runs"


def line_up(mesh: Any) -> Mesh:
    """Return the mesh's devices along one axis, whatever its own axes are; or else the default
    device.
    """
    if mesh is not None and not isinstance(mesh, Mesh):
        raise TypeError(
            f"mesh must be a jax.sharding.Mesh, not a {type(mesh).__name__}. For all devices, use "
            "jax.make_mesh((jax.device_count(),), ('runs',))."
        )
    devices = list(jax.device_put(0).devices()) if mesh is None else mesh.devices.ravel()
    return Mesh(np.array(devices), (AXIS,), axis_types=(AxisType.Auto,))


def gather(mesh: Mesh, tree: Any) -> Any:
    """Return arrays that are split over the mesh, whole and in NumPy on every host."""
    if mesh.is_multi_process:
        tree = jax.jit(_same, out_shardings=NamedSharding(mesh, P()))(tree)
    return jax.device_get(tree)


def _same(tree: Any) -> Any:
    return tree


def exchange(mesh: Mesh, *numbers: int) -> np.ndarray:
    """Return every host's numbers, one row for each device.

    It returns once all hosts have called it.
    """
    mine = np.tile(np.array(numbers, np.uint32), (mesh.size, 1))
    return gather(mesh, _place(mesh, mine, P(AXIS))) if mesh.is_multi_process else mine


def _place(mesh: Mesh, array: Any, spec: P) -> Any:
    if is_key(array):
        return with_key_data(array, lambda data: _place(mesh, data, spec))
    sharding = NamedSharding(mesh, spec)
    if isinstance(array, int | float | complex):  # It stays weakly typed.
        return array if mesh.is_multi_process else jax.device_put(array, sharding)
    array = np.asarray(array)
    array = array.astype(jax.dtypes.canonicalize_dtype(array.dtype), copy=False)
    places = sharding.addressable_devices_indices_map(array.shape)
    parts = [jax.device_put(array[index], device) for device, index in places.items()]
    return jax.make_array_from_single_device_arrays(array.shape, sharding, parts)


@jax.tree_util.register_static
@dataclasses.dataclass(frozen=True)
class Plan:
    """How each device solves its runs in one program."""

    mesh: Mesh
    slots: RunAxis


def plan_for(runs: Runs, mesh: Mesh, share: int) -> Plan:
    """Return how each device solves so many runs in one call."""
    return Plan(mesh, sizes.fused_slots(runs, share, on_cpu=mesh.devices[0].platform == "cpu"))


def solve_batch(plan: Plan, shared: Shared, own: list[Any]) -> Result:
    """Return the results of the runs whose inputs differ in these leaves."""
    shard = functools.partial(in_slots, plan.slots)
    specs = {"in_specs": (P(), P(AXIS)), "out_specs": P(AXIS)}
    return jax.shard_map(shard, mesh=plan.mesh, check_vma=False, **specs)(shared, own)


class Batches(abc.ABC):
    """Solves the runs of a sweep, `size` at a time."""

    def __init__(self, runs: Runs, mesh: Mesh, size: int) -> None:
        self.runs, self.mesh, self.size = runs, mesh, size

    @functools.cached_property
    def threads(self) -> int:
        return min(cores.threads(self.runs, self.mesh), self.size)

    @staticmethod
    def of(runs: Runs, mesh: Mesh, size: int) -> "Batches":
        """Step from Python on one CPU device. Anything else is fused."""
        _, objective, method, _ = runs.first
        on_one_cpu = mesh.size == 1 and mesh.devices[0].platform == "cpu"
        # A fit that goes without Jacobians needs its objective again for its error bars.
        needs_objective = objective.signature.residuals and not objective.signature.linear
        steps = on_one_cpu and not (needs_objective or method.calls_objective(runs.first.task))
        return (SteppedBatches if steps else FusedBatches)(runs, mesh, size)

    def solve(self, start: int) -> Result:
        """Return the results of the batch that begins at this run, in NumPy."""
        end = min(start + self.size, self.runs.count)
        parts = self._parts(start, end)
        return jax.tree.map(lambda *leaves: np.concatenate(leaves)[: end - start], *parts)

    @abc.abstractmethod
    def compile(self) -> None:
        """Get all the code now, so that its time can be told from that of the search."""

    @abc.abstractmethod
    def _parts(self, start: int, end: int) -> list[Result]:
        """Return the results of these runs in order. The last part may hold further ones."""


class SteppedBatches(Batches):
    """Only the objective is compiled, and its code serves any number of runs."""

    @functools.cached_property
    def _stepped(self) -> Stepped:
        slots = sizes.cpu_slots(self.runs, self.size)
        return Stepped(self.runs.stacked, self.runs.first, slots)

    def compile(self) -> None:
        _ = self._stepped
        code.wait_for_background()

    def _parts(self, start: int, end: int) -> list[Result]:
        stepped = self._stepped
        share = slots = stepped.runs.size
        if end - start <= slots:
            return [stepped.solve(start, end)]
        if sizes.is_uneven(self.runs) and slots > 1:  # Each thread refills slots of its own.
            pools = max(min((end - start) // (sizes.RUNS_PER_SLOT * slots), self.threads), 1)
            share *= math.ceil((end - start) / (slots * pools))
        ranges = [(first, min(first + share, end)) for first in range(start, end, share)]
        threads = min(self.threads, len(ranges))
        return cores.in_threads(
            lambda each: stepped.solve(*each), ranges, threads, stepped.cancelled
        )


class FusedBatches(Batches):
    """One program, with the objective in it, solves each part of a batch."""

    def __init__(self, runs: Runs, mesh: Mesh, size: int) -> None:
        super().__init__(runs, mesh, size)
        shared, self._own = Shared.split(runs.stacked, runs.first)
        self._shared = jax.tree.map(lambda leaf: _place(mesh, leaf, P()), shared)
        share = math.ceil(size / (mesh.size * self.threads))  # The runs of one device in one call.
        self._plan, self._part = plan_for(runs, mesh, share), share * mesh.size
        flags = compiler.for_whole_run(runs.first.objective.size, self._plan.slots.lanes)
        self.function: Any = code.jitted(solve_batch, *self.arguments(0), **flags)

    def arguments(self, start: int) -> tuple[Any, ...]:
        """Return the arguments of `function`, for the part that begins at this run.

        The last is filled with repeats.
        """
        index = np.minimum(np.arange(start, start + self._part), self.runs.count - 1)
        own = [_place(self.mesh, leaf[index], P(AXIS)) for leaf in self._own]
        return self._plan, self._shared, own

    @functools.cached_property
    def compiled(self) -> Any:
        """`function`, under the settings of the thread that first asks for it."""
        with jax.default_device(self.mesh.local_devices[0]):  # For which to trace.
            return self.function.lower(*self.arguments(0)).compile()

    def compile(self) -> None:
        _ = self.compiled

    def _parts(self, start: int, end: int) -> list[Result]:
        compiled = self.compiled

        def solve_part(arguments: tuple[Any, ...]) -> Result:
            return gather(self.mesh, jax.block_until_ready(compiled(*arguments)))

        given = [self.arguments(first) for first in range(start, end, self._part)]
        return cores.in_threads(solve_part, given, self.threads)
