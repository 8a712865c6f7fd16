"""What a tick and a round cost on an H100, in the program that XLA compiles. Nothing is run.

It needs no GPU, but the compiler: `pip install jax-cuda12-plugin jax-cuda12-pjrt
nvidia-cuda-nvcc-cu12`, in the version of your JAX.
"""

import argparse
import importlib.util
import os
from pathlib import Path
from typing import Any
from unittest import mock

import jax
import numpy as np
from jax.experimental import topologies
from jax.sharding import Mesh, NamedSharding, PartitionSpec

import swa_jax as swa
from benchmarks import common
from benchmarks.problems.families import FAMILIES, Family
from benchmarks.speed import hlo
from swa_jax._api.sweep import batches
from swa_jax._api.sweep.runs import check_runs
from swa_jax._driver.runs import Shared

PROBLEMS, BUDGET = 4_096, 400
IN_ROUND = ["swa_tick", "swa_review"]  # The loop with the review is a whole round.
LONG_RUNS = [(100, 64), (10_000, 64), (1_000_000, 8)]  # Variables and streams.
# The H100 SXM with 80 GB, in the fields of XLA's GpuDeviceInfoProto.
CARD = {
    "core_count": 132,
    "fpus_per_core": 128,
    "clock_rate_ghz": 1.98,
    "threads_per_warp": 32,
    "threads_per_block_limit": 2**10,
    "threads_per_core_limit": 2**11,
    "registers_per_block_limit": 2**16,
    "registers_per_core_limit": 2**16,
    "shared_memory_per_block": 48 * 2**10,
    "shared_memory_per_block_optin": 227 * 2**10,
    "shared_memory_per_core": 228 * 2**10,
    "l2_cache_size": 50 * 2**20,
    "device_memory_size": 85 * 10**9,
    "memory_bandwidth": 3_352 * 10**9,
    "block_dim_limit_x": 2**31 - 1,
    "block_dim_limit_y": 2**16 - 1,
    "block_dim_limit_z": 2**16 - 1,
    "cuda_compute_capability": "{major: 9}",
}


def absent_card() -> Mesh:
    """Return a mesh of one H100, for which JAX can compile."""
    nvcc = importlib.util.find_spec("nvidia") and importlib.util.find_spec("nvidia.cuda_nvcc")
    if not nvcc:
        raise SystemExit(__doc__)
    folder = Path(*nvcc.submodule_search_locations)
    os.environ["XLA_FLAGS"] = f"{os.getenv('XLA_FLAGS', '')} --xla_gpu_cuda_data_dir={folder}"
    jax.config.update("jax_platforms", "cpu")
    jax.devices()  # It loads the plugin.
    fields = " ".join(f"{name}: {value}" for name, value in CARD.items())
    versions = "dnn_version_info {major: 9 minor: 10} runtime_version {major: 12 minor: 9}"
    config = f'platform_name: "CUDA" {versions} gpu_device_info {{{fields}}}'
    found = topologies.get_topology_desc("h100", "cuda", target_config=config, topology="1x1x1")
    return batches.line_up(Mesh(np.array(found.devices), ("card",)))


def counts(card: Mesh, scopes: list[str], function: Any, *args: Any) -> list[Any]:
    """Return the kernels of the loop of each scope, the waits of the last, and the temporary MB."""

    def on_card(array: Any) -> jax.ShapeDtypeStruct:
        kind = jax.typeof(array)
        return jax.ShapeDtypeStruct(
            kind.shape, kind.dtype, sharding=NamedSharding(card, PartitionSpec())
        )

    with mock.patch("jax.default_backend", return_value="gpu"):  # As it is beside a real card.
        lowered = jax.jit(function).lower(*jax.tree.map(on_card, args))
    compiled = lowered.compile({"xla_gpu_autotune_level": 0})  # Tuning would run the kernels.
    program = hlo.bodies(compiled.as_text())
    temporary = compiled.memory_analysis().temp_size_in_bytes
    costs = [hlo.cost(program, hlo.loop_of(program, scope)) for scope in scopes]
    return [*(each.kernels for each in costs), costs[-1].waits, f"{temporary / 1e6:,.0f}"]


def under_vmap(card: Mesh, family: Family, data: Any) -> list[Any]:
    def one(key: jax.Array, own: Any) -> jax.Array:
        return swa.run(key, family.problem(own[None]), max_evals=BUDGET).x

    return counts(card, IN_ROUND, jax.vmap(one), common.keys(PROBLEMS), data)


def in_a_sweep(card: Mesh, family: Family, data: Any) -> list[Any]:
    runs = check_runs(common.keys(PROBLEMS), family.problem(data), args=(data,), max_evals=BUDGET)
    plan, inputs = batches.plan_for(runs, card, PROBLEMS), Shared.split(runs.stacked, runs.first)
    return counts(card, IN_ROUND, batches.solve_batch, plan, *inputs)


def long_run(card: Mesh, n: int, streams: int) -> list[Any]:
    def one(key: jax.Array, problem: swa.Problem) -> jax.Array:
        return swa.run(key, problem, swa.Adaptive(num_streams=streams), max_evals=20_000).x

    problem = swa.problems.get("SF1", n, shift=True)
    return counts(card, IN_ROUND, one, jax.random.key(0), problem)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--only", nargs="+", help="names of families, or Adaptive")
    only, card = parser.parse_args().only, absent_card()
    common.header("jax-cuda12-plugin")
    each = "A round", "Waits", "MB"
    common.table("`Streams`", "A tick under `vmap`", *each, "A tick in a `sweep`", *each)
    for build in FAMILIES:
        if not only or build.__name__ in only:
            family = build()
            given = card, family, family.draw(PROBLEMS, np.random.default_rng(0))[0]
            common.row(build.__name__, *under_vmap(*given), *in_a_sweep(*given))
    if not only or "Adaptive" in only:
        common.table("`Adaptive`, n", "Streams", "A tick", *each)
        for n, streams in LONG_RUNS:
            common.row(f"{n:,}", streams, *long_run(card, n, streams))


if __name__ == "__main__":
    main()
