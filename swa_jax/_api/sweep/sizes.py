"""How many runs of a sweep go into a batch, and how many of those are solved side by side."""

import math
from typing import Any

import numpy as np
from jax.sharding import Mesh

from swa_jax._api.sweep import cores
from swa_jax._api.sweep.runs import Runs
from swa_jax._checks import whole_number
from swa_jax._driver.runs import RunAxis
from swa_jax._machine import memory
from swa_jax._problem.jaxprs import bytes_computed
from swa_jax._run.options import footprint
from swa_jax._xla.kernels import LONG

MEMORY_SHARE = 0.25  # The estimate is rough, and a batched loop keeps two copies of its state.
# A CPU gains nothing from a batch beyond its cache, and all runs of a batch wait for the slowest.
CPU_BATCH_BYTES = 2**24

# On a CPU the slots have one of a few numbers, so that their code serves any number of runs.
CPU_SLOTS = 1, 8, 64, 256, 512
FEW = 64  # Runs. Only so few get fewer slots than fit.
# The work of a tick is reckoned in the bytes that it touches. Its calls cost as much as so many,
# and the quadratic program for constraints or integers multiplies it by about this factor.
CALL_BYTES, QUADRATIC_PROGRAM = 2_000_000, 8
CPU_SLOT_BYTES = 10**7  # For all the slots. With more, the cost of a call is negligible anyway.
# Where runs end at different times, the last ones leave the other slots idle. So those are fewer,
# and a further thread with slots of its own must have this many runs for each.
REFILLED_BYTES, RUNS_PER_SLOT = CPU_SLOT_BYTES // 4, 8
GPU_SLOTS = 2**14  # A guess at the small runs that it takes to fill a GPU.
FEWEST_LANES = 8  # Fewer do not fill a vector.


def _bytes_of_run(runs: Runs) -> tuple[int, int]:
    """Return about the bytes of one run's state, and those with its objective's values too."""
    _, objective, method, options = runs.first
    rows = 0 if options.weights is None else len(options.weights)
    state = footprint(objective, method, rows, options.minima)
    values = method.points_at_once(runs.first.task) * math.prod(objective.signature.values)
    return state, state + values * bytes_computed(objective.program.jaxpr)


def choose_size(runs: Runs, mesh: Mesh, wanted: Any) -> int:
    """Return the runs in a batch: as many as are `wanted`, or else as suit the devices' memory."""
    device, (state, each) = mesh.local_devices[0], _bytes_of_run(runs)
    sharers = len(mesh.local_devices) if device.platform == "cpu" else 1
    available = memory.capacity(device) // sharers
    if wanted is None:
        most = MEMORY_SHARE * available // each
        if device.platform == "cpu" and runs.count * state > CPU_BATCH_BYTES:
            most = min(most, cores.threads(runs, mesh) * max(CPU_BATCH_BYTES // state, 1))
        batches = math.ceil(runs.count / (max(most, 1) * mesh.size))
        return math.ceil(runs.count / (batches * mesh.size)) * mesh.size
    share = math.ceil(min(whole_number("batch_size", wanted, least=1), runs.count) / mesh.size)
    memory.require(share * state, f"batch_size = {wanted}", "Lower it, or leave it out.", available)
    return share * mesh.size


def is_uneven(runs: Runs) -> bool:
    """Return whether the runs may end at very different times."""
    options = runs.stacked.options
    return options.may_stop_early or bool(np.ptp(options.max_evals) > 0)


def cpu_slots(runs: Runs, count: int) -> RunAxis:
    """Return the slots in which a CPU solves so many runs, from Python.

    An empty slot costs far less than a compilation, so the count matters only if it is small.
    """
    work = _bytes_of_run(runs)[1] * (1 if runs.first.task.is_plain else QUADRATIC_PROGRAM)
    most = (REFILLED_BYTES if is_uneven(runs) else CPU_SLOT_BYTES) // work
    fitting = [size for size in CPU_SLOTS if size <= max(most, 1)]
    size = fitting[-1]
    if count <= FEW:
        size = min(fitting, key=lambda size: math.ceil(count / size) * (CALL_BYTES + size * work))
    return RunAxis() if size == 1 else _side_by_side(runs, size)


def fused_slots(runs: Runs, count: int, on_cpu: bool) -> RunAxis:
    """Return the slots in which one program solves so many runs.

    The last runs leave the other slots idle, and each tick has a fixed cost. On a CPU the sum of
    both is least near a root of the count. A GPU's fixed cost is far higher.
    """
    fewer = math.isqrt(count) // 3 if on_cpu else min(count, max(count // 8, GPU_SLOTS))
    size = max(fewer, 1) if is_uneven(runs) else count
    return _side_by_side(runs, min(size, LONG)) if on_cpu else RunAxis(size, 0)


def _side_by_side(runs: Runs, size: int) -> RunAxis:
    """Return the axis for so many runs side by side.

    A kernel over a long row of variables is vectorised along that, and needs no lanes.
    """
    in_lanes = size >= FEWEST_LANES and runs.first.objective.size <= LONG
    in_lanes &= not runs.first.method.has_branches
    return RunAxis(size, -1 if in_lanes else 0)
