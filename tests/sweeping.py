"""A small sweep that tests share. As a script, it is a process that dies or one of two hosts."""

import os
import signal
import sys

import jax
import jax.numpy as jnp
import numpy as np

import swa_jax as swa

COUNT = 7
CENTRES = np.linspace(-1, 1, 2 * COUNT).reshape(COUNT, 2)
METHOD = swa.SteepestDescent(population_size=3, polish=False)


def wells(x, centre, depth):
    return jnp.sum((x - centre) ** 2 - depth * jnp.cos(5 * (x - centre)))


def problem(fun=wells):
    return swa.Problem(fun, -3, 3, (np.zeros(2), 1.0), shape=2)


def keys(seed=0):
    return jax.random.split(jax.random.key(seed), COUNT)


def sweep(**changes):
    usual = {"keys": keys(), "problem": problem(), "method": METHOD, "args": (CENTRES, None)}
    return swa.sweep(**usual | {"batch_size": 2, "max_evals": 60, "progress": False} | changes)


def die_in_the_third_write(path):
    savez, calls = np.savez, []

    def half_written(file, **arrays):
        savez(file, **arrays)
        calls.append(None)
        if len(calls) == 3:
            file.truncate(100)
            os.kill(os.getpid(), signal.SIGKILL)

    np.savez = half_written
    sweep(checkpoint=path)


def be_a_host(path, port, index):
    address = f"127.0.0.1:{port}"
    jax.distributed.initialize(address, 2, int(index), coordinator_bind_address=address)
    mesh = jax.make_mesh((jax.device_count(),), ("hosts",))
    first, second = (sweep(mesh=mesh, checkpoint=path, batch_size=4) for _ in range(2))
    swa.save(f"{path}.{index}", (mesh.size, first, second))


if __name__ == "__main__":
    jax.config.update("jax_enable_x64", True)
    globals()[sys.argv[1]](*sys.argv[2:])
