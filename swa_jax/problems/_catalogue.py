"""Look up a test problem by name, and place its optimum."""

import functools
from collections.abc import Callable, Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from swa_jax._checks import whole_number
from swa_jax._machine import memory
from swa_jax._problem.problem import Problem
from swa_jax.problems import _fronts, _paper, _standard
from swa_jax.problems._family import Family

_FAMILIES = _paper.FAMILIES | _standard.FAMILIES
# A shifted optimum stays this share of the range away from each bound, as in BBOB.
MARGIN = 0.1
MAX_ROTATED = 10_000  # A rotation is a dense matrix: 800 MB at this size.


@jax.tree_util.register_pytree_with_keys_class
class Benchmark(Problem):
    """A `Problem` that knows its answer. Make one with `get`."""

    name: str
    num_objectives: int

    @property
    def x_opt(self) -> Array:
        """The global minimiser. For several objectives, use `front`."""
        if self.num_objectives > 1:
            raise ValueError(f"{self.name} has several objectives. Use front() instead.")
        return self.args[0]

    @property
    def f_opt(self) -> Array:
        """The global minimum."""
        return self.fun(self.x_opt, *self.args)

    def front(self, count: int | None = None) -> np.ndarray:
        """Return points spread evenly on the true front: 500 for two objectives, 1,000 for more."""
        if self.num_objectives == 1:
            raise ValueError(f"{self.name} has one objective. Use x_opt and f_opt instead.")
        default = 500 if self.num_objectives == 2 else 1_000
        count = whole_number("count", default if count is None else count, least=2)
        family, dim = _FAMILIES[self.name], self.lower.shape[-1]
        return _fronts.true_front(family, dim, self.num_objectives, count).copy()

    def tree_flatten_with_keys(self) -> tuple[list[tuple[Any, Any]], Any]:
        children, fun = super().tree_flatten_with_keys()
        return children, (fun, self.name, self.num_objectives)

    @classmethod
    def tree_unflatten(cls, static: Any, children: Sequence[Any]) -> "Benchmark":
        problem: Any = super().tree_unflatten(static[0], children)
        problem.name, problem.num_objectives = static[1:]
        return problem


def names() -> tuple[str, ...]:
    """Return the names that `get` knows."""
    return tuple(_FAMILIES)


def get(
    name: str,
    dim: int | None = None,
    *,
    shift: bool = False,
    rotate: bool = False,
    seed: int = 0,
    num_objectives: int | None = None,
) -> Benchmark:
    """Return a test problem in JAX's default floating-point type.

    Args:
        name: One of `names()`, in either case.
        dim: The number of variables. The default is the problem's usual one.
        shift: Move the optimum to a random place in the inner 80% of each range. With several
            objectives this moves the Pareto set and leaves the front as it is.
        rotate: Mix the variables by a random rotation about the optimum. SF3 and SF4 always are.
        seed: Chooses the shift and the rotation. They travel in `args`, so instances of one
            problem share a compilation.
        num_objectives: For the problems that take any number.

    Example:
        >>> problem = get("SF3", 20, shift=True)
        >>> float(problem.f_opt)
        0.0
    """
    if not isinstance(name, str) or name.upper() not in _FAMILIES:
        raise ValueError(f"There is no problem {name!r}. Choose from {', '.join(_FAMILIES)}.")
    name = name.upper()
    family = _FAMILIES[name]
    m = family.num_objectives
    if num_objectives not in (None, m):
        if not family.scalable:
            raise ValueError(f"{name} always has {m} objective(s). Leave out num_objectives.")
        m = whole_number("num_objectives", num_objectives, least=2)
    usual = family.dim + m - family.num_objectives
    size = whole_number("dim", usual if dim is None else dim, least=m) - (m - 1)

    memory.require_variables(size, jnp.result_type(float))
    low, high = family.bounds
    rng = np.random.default_rng(whole_number("seed", seed, least=0))
    shifted = low + (high - low) * rng.uniform(MARGIN, 1 - MARGIN, size)
    optimum = jnp.asarray(shifted if shift else np.full(size, family.optimum))
    rotation = jnp.asarray(_rotation(rng, size)) if rotate or family.rotated else None
    lower, upper = (np.repeat(pair, [m - 1, size]) for pair in ([0, low], [1, high]))
    problem = Benchmark(_objective(family), lower, upper, (optimum, rotation))
    problem.name, problem.num_objectives = name, m
    return problem


@functools.cache
def _objective(family: Family) -> Callable[..., Array]:
    def objective(x: Array, optimum: Array, rotation: Array | None) -> Array:
        position, z = x[: x.size - optimum.size], x[x.size - optimum.size :] - optimum
        if rotation is not None:
            z = jnp.matmul(rotation, z, precision="highest")
        return family.formula(position, z)

    return objective


def _rotation(rng: np.random.Generator, size: int) -> np.ndarray:
    """Return a uniformly random orthogonal matrix."""
    if size > MAX_ROTATED:
        raise ValueError(
            f"A rotation of {size} variables is too large to store. Use at most {MAX_ROTATED}, "
            "or a problem that is not rotated."
        )
    q, r = np.linalg.qr(rng.standard_normal((size, size)))
    return q * np.sign(np.diag(r))
