"""The solver's view of a problem: flat vectors, with everything that `fun` reads made explicit."""

import dataclasses
import functools
import gc
import itertools
import math
import weakref
from collections import OrderedDict
from collections.abc import Callable, Hashable
from typing import Any, NamedTuple, TypeVar

import jax
import jax.numpy as jnp
from jax import Array

from swa_jax import _memory as memory
from swa_jax._checks import is_traced
from swa_jax._differentiable import differentiable
from swa_jax._operators.point import Box, Point
from swa_jax._problem import Identity, Problem, check_problem, widest

# Compiled code dies with its function. This bounds it for functions that are kept alive.
MAX_PROGRAMS = 64
FEW_TRACES = 12  # About four kinds of run. A program in use keeps so many, however short room is.

_USE_MINIMIZE = "For a NumPy objective, use swa_jax.minimize."

T = TypeVar("T")


class Layout(NamedTuple):
    """How the user's pytree of variables maps to one vector."""

    structure: Any
    shapes: tuple[tuple[int, ...], ...]
    dtypes: tuple[Any, ...]

    def ravel(self, tree: Any, dtype: Any) -> Array:
        return jnp.concatenate([jnp.ravel(leaf).astype(dtype) for leaf in jax.tree.leaves(tree)])

    def unravel(self, x: Array) -> Any:
        """Shape (..., n) to the user's pytree, with the same leading axes."""
        ends = itertools.accumulate(map(math.prod, self.shapes))
        leaves = [
            x[..., end - math.prod(shape) : end].reshape(x.shape[:-1] + shape).astype(dtype)
            for end, shape, dtype in zip(ends, self.shapes, self.dtypes, strict=True)
        ]
        return jax.tree.unflatten(self.structure, leaves)


class Program:
    """The static half of a problem: `fun` as a jaxpr, and the code compiled around it."""

    def __init__(self, jaxpr: Any, layout: Layout) -> None:
        self.jaxpr = jaxpr
        self.layout = layout
        self.call = differentiable(jaxpr, len(layout.shapes))
        output = jaxpr.outvars[0].aval
        self.num_objectives: int = output.size
        self.fun_dtype = output.dtype
        dtypes = [*layout.dtypes, output.dtype]
        self.dtype = jnp.dtype(widest([*dtypes, jnp.dtype("float32")]))
        self.eps = max(float(jnp.finfo(dtype).eps) for dtype in dtypes)
        self.paces: dict[str, Any] = {}  # For each method, of the runs that Python drives.
        self.jitted: dict[Callable[..., Any], Callable[..., Any]] = {}
        self.traces = 0

    def jit(self, function: Callable[..., T]) -> Callable[..., T]:
        """`jax.jit(function)`, with a cache that is freed together with this program."""
        if function not in self.jitted:
            # JAX keys its caches on the function object, so each program gets its own.
            @functools.wraps(function)
            def own(*args: Any) -> T:
                _make_room(self)
                self.traces += 1
                return function(*args)

            self.jitted[function] = jax.jit(own)
        return self.jitted[function]

    def drop_code(self) -> None:
        self.jitted.clear()
        self.traces = 0


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class Objective:
    """A problem over vectors of shape (n,). Values have shape () or (m,)."""

    box: Box
    params: tuple[Any, Any]  # What `fun` captures, and the leaves of `args`.
    program: Program = dataclasses.field(metadata={"static": True})

    @property
    def size(self) -> int:
        return self.box.lower.shape[-1]

    @property
    def num_objectives(self) -> int:
        return self.program.num_objectives

    @property
    def eps(self) -> float:
        """The precision of the coarsest dtype among the variables and the value."""
        return self.program.eps

    def ravel(self, tree: Any) -> Array:
        return self.program.layout.ravel(tree, self.program.dtype)

    def unravel(self, x: Array) -> Any:
        return self.program.layout.unravel(x)

    def value(self, x: Array) -> Array:
        captured, args = self.params
        leaves = jax.tree.leaves(self.unravel(x))
        return jnp.asarray(self.program.call(*captured, *leaves, *args), self.program.dtype)

    def point(self, x: Array) -> Point:
        """One evaluation, with the gradient or the Jacobian."""
        if self.num_objectives == 1:
            return Point(x, *jax.value_and_grad(self.value)(x))
        jacobian, value = jax.jacrev(lambda x: (self.value(x),) * 2, has_aux=True)(x)
        return Point(x, value, jacobian)

    def points(self, x: Array) -> Point:
        return jax.vmap(self.point)(x)


_programs: OrderedDict[Hashable, tuple[Program, Any, Any]] = OrderedDict()


def flatten(problem: Problem) -> Objective:
    """Trace `problem.fun`, once for each function and set of shapes."""
    problem = check_problem(problem)
    leaves, structure = jax.tree.flatten(problem.lower)
    layout = Layout(structure, *zip(*((leaf.shape, leaf.dtype) for leaf in leaves), strict=True))
    args, args_structure = jax.tree.flatten(problem.args)
    identity = Identity(problem.fun)
    settings = jnp.result_type(float), jax.config.jax_default_matmul_precision  # pyright: ignore[reportAttributeAccessIssue]
    key = identity.key, layout, args_structure, tuple(map(jax.typeof, args)), settings

    if key in _programs and _programs[key][1] is not None:
        _programs.move_to_end(key)
        program, captured, _ = _programs[key]
    else:
        program, captured = _trace(problem, layout)
        _remember(key, identity.owner, program, captured)
    sides = problem.lower, problem.upper
    # The usual bounds are vectors already, and each operation would add to the time of a call.
    if [(leaf.ndim, leaf.dtype) for leaf in leaves] == [(1, program.dtype)]:
        box = Box(*jax.tree.leaves(sides))
    else:
        with jax.ensure_compile_time_eval():
            box = Box(*(layout.ravel(side, program.dtype) for side in sides))
    return Objective(box, (captured, args), program)


def _remember(key: Hashable, owner: Any, program: Program, captured: Any) -> None:
    _forget(key)
    try:
        keep = weakref.ref(owner, lambda _: _forget(key))
    except TypeError:
        keep = owner  # The key holds its id, which must not be reused.
    # A captured tracer is good for this call only.
    _programs[key] = program, None if is_traced(captured) else captured, keep
    if len(_programs) > MAX_PROGRAMS:
        _forget(next(iter(_programs)))


def _forget(key: Hashable, programs: Any = _programs) -> None:
    if entry := programs.pop(key, None):
        entry[0].drop_code()


def _make_room(user: Program) -> None:
    """Before a compilation, drop the code that was used longest ago while mappings are short."""
    others = [each for each, *_ in list(_programs.values()) if each is not user and each.traces]
    for program in others + [user] * (user.traces > FEW_TRACES):
        if not memory.short_of_mappings():
            return
        program.drop_code()
        gc.collect()


def _trace(problem: Problem, layout: Layout) -> tuple[Program, Any]:
    def fun(x: Any, args: Any) -> Array:
        try:
            output = problem.fun(x, *args)
        except (TypeError, AttributeError) as error:
            error.add_note("This was raised while JAX traced fun. " + _USE_MINIMIZE)
            raise
        return _as_values(output, widest(layout.dtypes))

    x = jax.tree.map(lambda leaf: jax.ShapeDtypeStruct(leaf.shape, leaf.dtype), problem.lower)
    try:
        closed = jax.make_jaxpr(fun)(x, problem.args)
    except (
        jax.errors.ConcretizationTypeError,
        jax.errors.TracerArrayConversionError,
        jax.errors.TracerIntegerConversionError,
    ) as error:
        raise TypeError(
            "fun cannot be traced by JAX: it needs the value of x or of args in Python or NumPy. "
            "Write it with jax.numpy and jnp.where, and bind sizes with functools.partial. "
            + _USE_MINIMIZE
        ) from error
    return Program(closed.jaxpr, layout), list(closed.consts)


def _as_values(output: Any, dtype: Any) -> Array:
    """Bring what `fun` returned to a real array of shape () or (m,) with m > 1."""
    items = output if isinstance(output, list | tuple) else [output]
    if not all(hasattr(item, "shape") or isinstance(item, int | float) for item in items):
        raise TypeError(
            f"fun returned {output!r}. It must return a scalar, or an array of shape (m,) "
            "for m objectives."
        )
    if items is output:
        if not items or any(jnp.size(item) != 1 for item in items):
            raise ValueError(
                f"fun returned a sequence with shapes {[jnp.shape(item) for item in items]}. "
                "Return one scalar per objective, and no gradient: JAX computes that."
            )
        output = jnp.stack([jnp.reshape(item, ()) for item in items])
    values = jnp.asarray(output)
    if values.ndim > 1 or values.size == 0:
        raise ValueError(
            f"fun returned shape {values.shape}. It must return a scalar, or shape (m,) for m "
            "objectives. Is a sum missing?"
        )
    if jnp.iscomplexobj(values):
        raise TypeError("fun returned a complex value. Minimise its real part or its modulus.")
    if not jnp.issubdtype(values.dtype, jnp.floating):
        values = values.astype(dtype)
    return values.reshape(()) if values.size == 1 else values
