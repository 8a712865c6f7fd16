"""Options for XLA's CPU compiler, which suit programs of many small kernels."""

import enum
import functools
from typing import Any

import jax

from swa_jax._xla.kernels import LONG

MAX_HASTY = 2**9  # Numbers in a batch of points.

_FOR_SMALL = {
    # They take 60% of the compile time. JAX 0.12 has no others, but needs Python 3.12.
    "xla_cpu_use_fusion_emitters": False,
    # Small kernels are better run in a row than handed to other threads. XLA has renamed this.
    "xla_cpu_enable_concurrency_optimized_scheduler": False,
    "xla_cpu_scheduler_type": "CPU_SCHEDULER_TYPE_MEMORY_OPTIMIZED",
}
# To split a small module among threads costs more than it saves.
_IN_ONE_PIECE = _FOR_SMALL | {"xla_cpu_parallel_codegen_split_count": 1}
_HASTE = _IN_ONE_PIECE | {"xla_llvm_disable_expensive_passes": True}
# Without it, XLA copies an array to change a row that it also reads, as in a factorisation.
_FEW_COPIES = {"xla_cpu_copy_insertion_use_region_analysis": True}
_FOR_LANES = _IN_ONE_PIECE | {
    "xla_disable_hlo_passes": "cpu-parallel-task-assigner",  # A sweep has threads of its own.
    "xla_cpu_prefer_vector_width": 512,  # Bits, where the processor has them.
    # That library takes ten times as long as XLA's own code for a short sum.
    "xla_cpu_experimental_ynn_fusion_type": "",
}


class Effort(enum.Enum):
    ROUGH = enum.auto()  # Half the time of HASTY, for code that takes twice as long.
    HASTY = enum.auto()  # Half the time of FULL, which costs nothing where all arrays are small.
    FULL = enum.auto()
    IN_PLACE = enum.auto()  # FULL, and a search for needless copies of the large arrays it updates.
    LANES = enum.auto()  # For small runs side by side, which need their loops vectorised.


def suits_haste(numbers: int) -> bool:
    """Return whether the time of code on so many numbers goes to its calls and not its kernels."""
    return numbers <= MAX_HASTY


def compiled(lowered: Any, device: Any, effort: Effort) -> Any:
    if effort is Effort.FULL or device.platform != "cpu":
        return lowered.compile()
    if effort is Effort.IN_PLACE:
        return _compiled(lowered, _FEW_COPIES)[0]
    if effort is Effort.LANES:
        return _compiled(lowered, _FOR_LANES)[0]
    rough = effort is Effort.ROUGH or getattr(jax.config, "jax_disable_most_optimizations", False)
    return _compiled(lowered, _HASTE | {"xla_backend_optimization_level": 0 if rough else 1})[0]


def for_whole_run(size: int, lanes: bool = False) -> dict[str, Any]:
    """Return the options for a run of so many variables, perhaps in `lanes`.

    JAX refuses options for a `jit` inside another.
    """
    return _known(lanes) if size <= LONG else {}


@functools.cache
def _known(lanes: bool) -> dict[str, Any]:
    return _compiled(jax.jit(lambda: None).lower(), _FOR_LANES if lanes else _FOR_SMALL)[1]


def _compiled(lowered: Any, options: dict[str, Any]) -> tuple[Any, dict[str, Any]]:
    """Return the compiled code, and those of the options that this version of XLA knows."""
    options = dict(options)
    while True:
        try:
            return lowered.compile(compiler_options=options or None), options
        except jax.errors.JaxRuntimeError as error:
            if not (unknown := [name for name in options if name in str(error)]):
                raise
            del options[unknown[0]]
