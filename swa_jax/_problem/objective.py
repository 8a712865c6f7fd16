"""The solver's view of a problem: flat vectors, with everything that `fun` reads made explicit."""

import contextlib
import dataclasses
import functools
import threading
from collections import OrderedDict
from collections.abc import Callable, Hashable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from swa_jax._checks import unmasked
from swa_jax._methods.points import Box, Point
from swa_jax._numerics.arrays import along
from swa_jax._numerics.modes import own_modes
from swa_jax._problem import arguments, differentiable, precision
from swa_jax._problem.bounds import widest
from swa_jax._problem.external import External
from swa_jax._problem.fingerprint import fingerprint
from swa_jax._problem.layout import Layout
from swa_jax._problem.logs import Logs
from swa_jax._problem.problem import Identity, Problem, check_problem

MAX_PROGRAMS = 64

_USE_MINIMIZE = "For a NumPy objective, use swa_jax.minimize."
_NEEDS_VALUES = (
    jax.errors.ConcretizationTypeError,
    jax.errors.TracerArrayConversionError,
    jax.errors.TracerIntegerConversionError,
)


@dataclasses.dataclass(frozen=True)
class Signature:
    """The shapes and dtypes of the variables and of the values."""

    layout: Layout
    num_objectives: int
    fun_dtype: Any

    @functools.cached_property
    def dtype(self) -> Any:
        """In which the solver computes."""
        return jnp.dtype(widest([*self.layout.dtypes, self.fun_dtype, jnp.dtype("float32")]))

    @functools.cached_property
    def eps(self) -> float:
        """The precision of the coarsest dtype among the variables and the value."""
        return max(float(jnp.finfo(each).eps) for each in (*self.layout.dtypes, self.fun_dtype))

    @property
    def values(self) -> tuple[int, ...]:
        return () if self.num_objectives == 1 else (self.num_objectives,)

    def value(self, call: Callable[..., Array], params: Any, x: Array) -> Array:
        """`call` takes what `fun` captures, the leaves of x, and the leaves of `args`."""
        leaves = jax.tree.leaves(self.layout.unravel(x))
        return jnp.asarray(call(*params[0], *leaves, *params[1]), self.dtype)

    def with_slope(self, call: Callable[..., Array], params: Any, x: Array) -> tuple[Array, Array]:
        """The value, and the gradient or the Jacobian."""
        value = functools.partial(self.value, call, params)
        if self.num_objectives == 1:
            return jax.value_and_grad(value)(x)
        return jax.jacrev(lambda x: (value(x),) * 2, has_aux=True)(x)[::-1]


class Program:
    """`fun` as a jaxpr, and its first derivative as another. Equal traces share one program."""

    def __init__(self, jaxpr: Any, signature: Signature) -> None:
        self.jaxpr, self.signature = jaxpr, signature
        # For the runs that Python drives: their pace if fused, and their cost if not.
        self.notes: dict[str, Any] = {}
        captured = differentiable.shapes(jaxpr.constvars)
        params = captured, differentiable.shapes(jaxpr.invars[len(signature.layout.shapes) :])
        x = jax.ShapeDtypeStruct((signature.layout.size,), signature.dtype)

        def trace(call: Callable[..., Array]) -> Any:
            return jax.make_jaxpr(functools.partial(signature.with_slope, call))(params, x)

        with own_modes():
            self.sloped, self.call = differentiable.first_that_works(jaxpr, trace)


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class Objective:
    """A problem over vectors of shape (n,). Values have shape () or (m,)."""

    box: Box
    params: tuple[Any, Any]  # What `fun` captures, and the leaves of `args`.
    logs: Logs | None
    signature: Signature = dataclasses.field(metadata={"static": True})
    # A `Program`, an `External`, or under `jax.disable_jit` an `Untraced`.
    program: Any = dataclasses.field(metadata={"static": True})

    @property
    def size(self) -> int:
        return self.box.lower.shape[-1]

    @property
    def num_objectives(self) -> int:
        return self.signature.num_objectives

    @property
    def eps(self) -> float:
        return self.signature.eps

    @property
    def price(self) -> int:
        """The evaluations that a point with its gradient takes."""
        if getattr(self.program, "gradients", True):
            return 1
        return 1 + int(np.sum(self.box.lower < self.box.upper))

    @property
    def bounds(self) -> Box:
        """The box in the user's units."""
        return self.box if self.logs is None else self.logs.bounds

    def outward(self, x: Any) -> Any:
        """Points of the box, in the user's units."""
        return x if self.logs is None else self.logs.outward(x)

    def unravel(self, x: Any) -> Any:
        """Points of the box, as the user's pytree."""
        return self.signature.layout.unravel(self.outward(x))

    def value(self, x: Array) -> Array:
        """It can be differentiated in both modes, and more than once."""
        return self.signature.value(self.program.call, self.params, self.outward(x))

    def point(self, x: Array, differentiable: bool = False) -> Point:
        """One evaluation, with the gradient or the Jacobian."""
        given = self.outward(x)
        if differentiable or not isinstance(self.program, Program):
            fun, grad = self.signature.with_slope(self.program.call, self.params, given)
        else:
            sloped, params = self.program.sloped, jax.tree.leaves(self.params)
            fun, grad = jax.core.eval_jaxpr(sloped.jaxpr, sloped.consts, *params, given)  # pyright: ignore[reportAttributeAccessIssue]
        if self.logs is not None:
            grad *= along(self.logs.stretch(given), grad)
        return Point(x, fun, grad)


@dataclasses.dataclass(frozen=True, eq=False)
class Untraced:
    """`fun` itself, so that its prints and breakpoints work."""

    problem: Problem

    def call(self, *leaves: Array) -> Array:
        x = jax.tree.unflatten(jax.tree.structure(self.problem.lower), leaves)
        return _values(self.problem, x, self.problem.args)


_programs: OrderedDict[Hashable, Program] = OrderedDict()
_lock = threading.Lock()


def flatten(problem: Problem, untraced: bool = False) -> Objective:
    """Trace `problem.fun` anew, so that nothing that it reads is stale."""
    problem = check_problem(problem)
    layout, params = Layout.of(problem.lower), ([], [])
    if isinstance(program := problem.fun, External):
        signature = Signature(layout, program.objectives, widest(layout.dtypes))
    elif untraced:
        program, output = Untraced(problem), None
        with contextlib.suppress(*_NEEDS_VALUES):
            output = _trace(problem)[0].outvars[0].aval
        if output is None:
            output = program.call(*jax.tree.leaves(problem.lower))
        signature = Signature(layout, output.size, output.dtype)
    else:
        try:
            jaxpr, captured, sealed = _trace(problem)
        except _NEEDS_VALUES as error:
            raise TypeError(
                "fun cannot be traced by JAX: it needs the value of x or of args in Python or "
                "NumPy. Write it with jax.numpy and jnp.where, and give sizes as Python ints. "
                + _USE_MINIMIZE
            ) from error
        precision.check_captured(captured, lambda: _trace(problem)[1])
        output = jaxpr.outvars[0].aval
        signature = Signature(layout, output.size, output.dtype)
        program = _program(jaxpr, signature, Identity(program))
        params = captured, jax.tree.leaves(sealed)
    box = Box(*(layout.ravel(side, signature.dtype) for side in (problem.lower, problem.upper)))
    logs = Logs.of(problem._log, box) if problem._log else None
    return Objective(box if logs is None else logs.box, params, logs, signature, program)


def _program(jaxpr: Any, signature: Signature, fun: Identity) -> Program:
    """The program of an earlier trace if it is the same, and with it the compiled code."""
    new, marks = None, [fingerprint(jaxpr)]
    if marks[0].has_rules:
        new = Program(jaxpr, signature)
        marks.append(fingerprint(new.sloped))
    # Closures that look alike may write to different variables.
    owner = fun if any(mark.has_callbacks for mark in marks) else None
    modes = np.dtype(jnp.result_type(float)), jax.sharding.get_abstract_mesh()
    key = signature, modes, owner, *marks
    program = _programs.get(key) or new or Program(jaxpr, signature)
    with _lock:
        _programs[key] = program
        _programs.move_to_end(key)
        if len(_programs) > MAX_PROGRAMS:
            _programs.popitem(last=False)
    return program


def _trace(problem: Problem) -> tuple[Any, list[Any], tuple[Any, ...]]:
    """The jaxpr, what it captures, and `args` with the leaves that it takes."""

    def trace(sealed: tuple[Any, ...]) -> Any:
        # A new function each time, since JAX would remember its trace of an old one.
        return jax.make_jaxpr(lambda x, a: _values(problem, x, arguments.opened(a)))(x, sealed)

    x = jax.tree.map(lambda leaf: jax.ShapeDtypeStruct(leaf.shape, leaf.dtype), problem.lower)
    closed, sealed = arguments.traced_by(trace, arguments.check(problem.args))
    # While JAX's conversion of a NumPy array lives, it stands for that array, even if that changes.
    captured = [each.copy() if isinstance(each, np.ndarray) else each for each in closed.consts]
    return closed.jaxpr, captured, sealed


def _values(problem: Problem, x: Any, args: Any) -> Array:
    try:
        output = problem.fun(x, *args)
    except (TypeError, AttributeError) as error:
        error.add_note("This was raised while JAX traced fun. " + _USE_MINIMIZE)
        raise
    with own_modes():
        return _as_values(unmasked(output), widest([leaf.dtype for leaf in jax.tree.leaves(x)]))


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
