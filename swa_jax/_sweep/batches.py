"""A batch of runs, shared out among devices or threads. None talks to another in the loop."""

import dataclasses
import functools
import math
from typing import Any

import jax
import numpy as np
from jax.sharding import AxisType, Mesh, NamedSharding
from jax.sharding import PartitionSpec as P

from swa_jax._checks import is_key, whole_number
from swa_jax._methods.progress import NEVER
from swa_jax._numerics import compiler, memory
from swa_jax._problem.jaxprs import bytes_computed
from swa_jax._run import code
from swa_jax._run.options import footprint, task_of
from swa_jax._run.result import Result
from swa_jax._run.solve import traced
from swa_jax._sweep import cores, slots
from swa_jax._sweep.runs import Inputs, Runs, with_key_data

AXIS = "runs"
MEMORY_SHARE = 0.25  # The estimate is rough, and a batched loop keeps two copies of its state.
# A CPU gains nothing from a batch beyond its cache, and all runs of a batch wait for the slowest.
CPU_BATCH_BYTES = 2**24
# A run that evaluates so many points and numbers at once fills its kernels by itself.
WIDE_POINTS, WIDE_NUMBERS = 64, 2**12
CPU_SLOT_NUMBERS = 2**11  # The variables of all slots together, for whose state the cache has room.
GPU_SLOTS = 2**14  # A guess at the small runs that it takes to fill a GPU.
PARTS_PER_THREAD = 8  # Of runs that go in turn, so that the threads end at about the same time.


def line_up(mesh: Any) -> Mesh:
    """The mesh's devices along one axis, whatever its own axes are; or else the default device."""
    if mesh is not None and not isinstance(mesh, Mesh):
        raise TypeError(
            f"mesh must be a jax.sharding.Mesh, not a {type(mesh).__name__}. For all devices, use "
            "jax.make_mesh((jax.device_count(),), ('runs',))."
        )
    devices = list(jax.device_put(0).devices()) if mesh is None else mesh.devices.ravel()
    return Mesh(np.array(devices), (AXIS,), axis_types=(AxisType.Auto,))


def gather(mesh: Mesh, tree: Any) -> Any:
    """Arrays that are split over the mesh, whole and in NumPy on every host."""
    if mesh.is_multi_process:
        tree = jax.jit(_same, out_shardings=NamedSharding(mesh, P()))(tree)
    return jax.device_get(tree)


def _same(tree: Any) -> Any:
    return tree


def exchange(mesh: Mesh, *numbers: int) -> np.ndarray:
    """Every host's numbers, one row for each device. It returns once all hosts have called it."""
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


def _points_at_once(runs: Runs) -> int:
    """The most that one run evaluates."""
    _, objective, method, options = runs.first
    phases = method.schedule(task_of(objective, method, options.weights, options.spread)).phases
    return max(phase.size for phase in phases.values())


def choose_size(runs: Runs, mesh: Mesh, wanted: Any) -> int:
    """The runs in a batch: as many as are `wanted`, or else as suit the devices' memory."""
    device, (_, objective, method, options) = mesh.local_devices[0], runs.first
    rows = 0 if options.weights is None else len(options.weights)
    state = footprint(objective, method, rows, options.minima)
    sharers = len(mesh.local_devices) if device.platform == "cpu" else 1
    available = memory.capacity(device) // sharers
    if wanted is None:
        values = _points_at_once(runs) * math.prod(objective.signature.values)
        each = state + values * bytes_computed(objective.program.jaxpr)
        most = MEMORY_SHARE * available // each
        if device.platform == "cpu":
            most = min(most, cores.threads(runs, mesh) * max(CPU_BATCH_BYTES // state, 1))
        batches = math.ceil(runs.count / (max(most, 1) * mesh.size))
        return math.ceil(runs.count / (batches * mesh.size)) * mesh.size
    share = math.ceil(min(whole_number("batch_size", wanted, least=1), runs.count) / mesh.size)
    memory.require(share * state, f"batch_size = {wanted}", "Lower it, or leave it out.", available)
    return share * mesh.size


@jax.tree_util.register_static
@dataclasses.dataclass(frozen=True)
class _Plan:
    mesh: Mesh
    structure: Any  # Of the inputs of a run.
    in_turn: bool = False  # A device solves its runs one after another, and not side by side.
    slots: int = 0  # Or it solves so many at a time, and refills their slots.
    lanes: bool = False  # The arrays of those have the batch last.


def _is_uneven(runs: Runs) -> bool:
    """Whether the runs may end at very different times."""
    options = runs.stacked.options
    limited = [
        np.min(each) < NEVER
        for each in (options.patience, options.confirmations)
        if each is not None
    ]
    return bool(any(limited) or np.max(options.target) > -np.inf or np.ptp(options.max_evals) > 0)


def plan_for(runs: Runs, mesh: Mesh, size: int, threads: int) -> tuple[_Plan, int]:
    """Return how a device solves its runs, and how many of a batch one call takes."""
    plan, on_cpu = _Plan(mesh, jax.tree.structure(runs.stacked)), mesh.devices[0].platform == "cpu"
    share, uneven = math.ceil(size / (mesh.size * threads)), _is_uneven(runs)
    points = _points_at_once(runs)
    numbers = points * runs.first.objective.size
    if runs.first.method.round_ticks:
        if on_cpu and not uneven:  # No slot is refilled, so a call may as well fit in the cache.
            calls = math.ceil(share / max(CPU_SLOT_NUMBERS // numbers, 1))
            share = math.ceil(share / calls)
        # The last runs leave the other slots idle, and each tick has a fixed cost. On a CPU the sum
        # of both is least near this root. A GPU's fixed cost is far higher.
        fewer = math.isqrt(share) // 3 if on_cpu else min(share, max(share // 8, GPU_SLOTS))
        slots = max(fewer, 1) if uneven else share
        lanes = on_cpu and slots > runs.first.objective.size
        return dataclasses.replace(plan, slots=slots, lanes=lanes), share * mesh.size
    # Under vmap each loop copies its state, and all runs last as long as the slowest. A share of
    # one run gains nothing for that. On a CPU nor do wide runs, or uneven ones.
    wide = points >= WIDE_POINTS and numbers >= WIDE_NUMBERS
    in_turn = share == 1 or ((uneven or wide) and on_cpu)
    parts = threads * (PARTS_PER_THREAD if in_turn and threads > 1 else 1)
    return dataclasses.replace(plan, in_turn=in_turn), math.ceil(size / parts)


def shared_and_own(runs: Runs) -> tuple[list[Any], list[Any]]:
    """Return the leaves of the inputs that all runs share, and those that have a row for each."""
    pairs = zip(jax.tree.leaves(runs.stacked), jax.tree.leaves(runs.first), strict=True)
    leaves = [(None, a) if np.ndim(a) > np.ndim(b) else (a, None) for a, b in pairs]
    return [shared for shared, _ in leaves], [own for _, own in leaves]


def solve_batch(plan: _Plan, shared: list[Any], own: list[Any]) -> Result:
    """Each leaf of the inputs is in one of the two lists, and None in the other."""

    def assemble(shared: list[Any], own: list[Any]) -> Inputs:
        leaves = [a if b is None else b for a, b in zip(shared, own, strict=True)]
        return jax.tree.unflatten(plan.structure, leaves)

    def one(shared: list[Any], own: list[Any]) -> Result:
        return traced(*assemble(shared, own))

    def shard(shared: list[Any], own: list[Any]) -> Result:
        if plan.slots:
            return slots.solve(assemble, shared, own, plan.slots, plan.lanes)
        if plan.in_turn:
            return jax.lax.map(functools.partial(one, shared), own)
        return jax.vmap(one, in_axes=(None, 0))(shared, own)

    specs = {"in_specs": (P(), P(AXIS)), "out_specs": P(AXIS)}
    return jax.shard_map(shard, mesh=plan.mesh, check_vma=False, **specs)(shared, own)


class Batches:
    """Solves the runs of a sweep, `size` at a time, with one compilation."""

    def __init__(self, runs: Runs, mesh: Mesh, size: int) -> None:
        self.runs, self.mesh, self.size = runs, mesh, size
        shared, self._own = shared_and_own(runs)
        self._shared = jax.tree.map(lambda leaf: _place(mesh, leaf, P()), shared)
        self.threads = min(cores.threads(runs, mesh), size)
        self._plan, self._part = plan_for(runs, mesh, size, self.threads)
        flags = compiler.for_whole_run(runs.first.objective.size, self._plan.lanes)
        self.function: Any = code.jitted(solve_batch, *self.arguments(0), **flags)

    def arguments(self, start: int) -> tuple[Any, ...]:
        """Of `function`, for the part that begins at this run. The last is filled with repeats."""
        index = np.minimum(np.arange(start, start + self._part), self.runs.count - 1)
        own = jax.tree.map(lambda leaf: _place(self.mesh, leaf[index], P(AXIS)), self._own)
        return self._plan, self._shared, own

    @functools.cached_property
    def compiled(self) -> Any:
        """`function`, under the settings of the thread that first asks for it."""
        with jax.default_device(self.mesh.local_devices[0]):  # For which to trace.
            return self.function.lower(*self.arguments(0)).compile()

    def solve(self, start: int) -> Result:
        end, compiled = min(start + self.size, self.runs.count), self.compiled

        def solve_part(arguments: tuple[Any, ...]) -> Result:
            return gather(self.mesh, jax.block_until_ready(compiled(*arguments)))

        given = [self.arguments(first) for first in range(start, end, self._part)]
        parts = cores.in_threads(solve_part, given, self.threads)
        return jax.tree.map(lambda *leaves: np.concatenate(leaves)[: end - start], *parts)
