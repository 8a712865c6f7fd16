"""The solver's view of a problem: flat vectors, with everything that `fun` reads made explicit."""

import contextlib
import dataclasses
import functools
import threading
from collections import OrderedDict
from collections.abc import Hashable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.lax import stop_gradient

from swa_jax._checks import is_traced
from swa_jax._core.constraints import Kinds
from swa_jax._core.points import Box
from swa_jax._core.task import Batch, values_shape
from swa_jax._linalg.arrays import along
from swa_jax._problem import (
    arguments,
    differentiable,
    infinite,
    masks,
    precision,
    residuals,
    sampling,
)
from swa_jax._problem.bounds import integer_bounds, widest
from swa_jax._problem.differentiable import Function, jacobian
from swa_jax._problem.external import External
from swa_jax._problem.fingerprint import digest, fingerprint, lasting_digest
from swa_jax._problem.jaxprs import has_custom_vjp, without_constants
from swa_jax._problem.layout import Layout
from swa_jax._problem.logs import Logs
from swa_jax._problem.losses import Loss
from swa_jax._problem.outcome import Outcome, as_constraints, as_residuals, as_values
from swa_jax._problem.problem import ANY_SEED, Identity, Problem, check_problem
from swa_jax._problem.residuals import Condenser
from swa_jax._xla import short_sums, strong_zero
from swa_jax._xla.modes import full_precision, own_modes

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
    ineq: Layout | None = None
    eq: Layout | None = None
    residuals: bool = False  # `fun` gives those, and the value is the sum of their squares.
    linear: bool = False  # Each evaluation brings them, condensed.
    noisy: bool = False  # `fun` takes the data of a key, after `args`.
    loss: str | None = None  # Its scale follows `args` in the parameters. `fun` never sees it.
    absolute_sigma: bool = False

    @staticmethod
    def of(problem: Problem, outcome: Outcome, forward: bool) -> "Signature":
        layout, fits = Layout.of(problem.lower), problem.residuals
        value, parts = outcome.value, (outcome.ineq, outcome.eq)
        ineq, eq = (Layout.of(part) if jax.tree.leaves(part) else None for part in parts)
        linear = fits and residuals.guides(value.size, layout.size, forward)
        count = 1 if fits else value.size
        kind = problem.noisy, problem.loss, problem.absolute_sigma
        return Signature(layout, count, value.dtype, ineq, eq, fits, linear, *kind)

    @functools.cached_property
    def kinds(self) -> Kinds:
        return Kinds(*(0 if part is None else part.size for part in (self.ineq, self.eq)))

    @functools.cached_property
    def dtype(self) -> Any:
        """In which the solver computes."""
        return jnp.dtype(widest([*self.layout.dtypes, self.fun_dtype, jnp.dtype("float32")]))

    @functools.cached_property
    def eps(self) -> float:
        """The precision of the coarsest dtype among the variables and the values."""
        layouts = (each for each in (self.layout, self.ineq, self.eq) if each and each.size)
        dtypes = [self.fun_dtype, *(dtype for each in layouts for dtype in each.dtypes)]
        return max(float(jnp.finfo(each).eps) for each in dtypes)

    @property
    def values(self) -> tuple[int, ...]:
        given = self.num_objectives, self.kinds, self.linear, self.layout.size
        return values_shape(*given, robust=bool(self.loss))

    def loss_of(self, params: Any) -> Loss | None:
        return Loss(self.loss, params[1][-1]) if self.loss else None

    def value(self, call: Function, params: Any, x: Array) -> Array:
        """Return the objectives and the constraints."""
        fun, *limits = self._parts(call, params, x)
        return jnp.hstack([fun, *limits]) if self.kinds.total else fun

    def _parts(self, call: Function, params: Any, x: Array) -> list[Array]:
        fun, *limits = self.outputs(call, params, x)
        if loss := self.loss_of(params):
            fun = loss.of(fun).residuals
        return [jnp.sum(fun * fun) if self.residuals else fun, *limits]

    def outputs(self, call: Function, params: Any, x: Array) -> list[Array]:
        """Return the outputs of `fun` as a list of arrays.

        `call` takes what `fun` captures, the leaves of x, and the leaves of `args`.
        """
        args = params[1][:-1] if self.loss else params[1]
        fun, *limits = call(*params[0], *jax.tree.leaves(self.layout.unravel(x)), *args)
        return [jnp.asarray(each, self.dtype) for each in (fun, *map(jnp.ravel, limits))]

    def with_slope(self, call: Function, params: Any, x: Array, forward: bool) -> tuple[Any, Any]:
        """Return the `values` and their slopes. `forward` says that `call` has that mode."""
        if self.linear:
            outputs = functools.partial(self.outputs, call, params)
            return residuals.evaluated(outputs, x, forward, self.loss_of(params))
        if self.kinds.total:
            return jacobian(functools.partial(self._parts, call, params), x, forward)
        value = functools.partial(self.value, call, params)
        if self.num_objectives == 1:
            return jax.value_and_grad(value)(x)
        return jax.jacrev(lambda x: (value(x),) * 2, has_aux=True)(x)[::-1]


class Program:
    """`fun` as a jaxpr, and its first derivative as another. Equal traces share one program."""

    def __init__(self, jaxpr: Any, signature: Signature, as_written: bool = False) -> None:
        self.jaxpr, self.signature = jaxpr, signature
        # For the runs that Python drives: their pace if fused, and their cost if not.
        self.notes: dict[str, Any] = {}
        captured = differentiable.shapes(jaxpr.constvars)
        params = captured, differentiable.shapes(jaxpr.invars[len(signature.layout.shapes) :])
        params[1].extend([jax.ShapeDtypeStruct((), signature.dtype)] * bool(signature.loss))
        self._inputs = params, jax.ShapeDtypeStruct((signature.layout.size,), signature.dtype)
        self.forward = not has_custom_vjp(jaxpr)

        # With one of these, the program's own derivative is that of the plain residuals.
        self.condenser = None
        if signature.linear and Condenser.suits(jaxpr.outvars[0].aval.size, signature.layout.size):
            self.condenser = Condenser(signature.kinds.total, signature.loss)

        def trace(call: Function) -> Any:
            def sloped(params: Any, x: Array) -> tuple[Any, Any]:
                if self.condenser is None:
                    return signature.with_slope(call, params, x, self.forward)
                return jacobian(functools.partial(signature.outputs, call, params), x, self.forward)

            return jax.make_jaxpr(sloped)(*self._inputs)

        with own_modes():
            self._function = (
                differentiable.as_function(jaxpr)
                if as_written
                else masks.respecting(jaxpr, len(signature.layout.shapes))
            )
            self.sloped, self._call = differentiable.first_that_works(jaxpr, self._function, trace)
            # The same, but faster.
            self.evaluation = short_sums.written_out(strong_zero.written_out(self.sloped))

    @functools.cached_property
    def call(self) -> Function:
        """It has both modes, of which a fit's Jacobian may have tried only the forward one."""
        if not self.signature.linear:
            return self._call

        def trace(call: Function) -> Any:
            value = functools.partial(self.signature.value, call)
            return jax.eval_shape(jax.jacrev(value, 1), *self._inputs)

        with own_modes(), full_precision():
            return differentiable.first_that_works(self.jaxpr, self._function, trace)[1]

    @functools.cached_property
    def has_events(self) -> bool:
        return self.signature.noisy and sampling.has_events(self.jaxpr)

    @functools.cached_property
    def digest(self) -> str:
        return lasting_digest(self.jaxpr)

    @functools.cached_property
    def calls_out(self) -> bool:
        """Whether, on a CPU, `fun` or its derivative calls Python or a library such as LAPACK."""

        def total(params: Any, x: Array) -> Array:
            return self.signature.value(self.call, params, x).sum()

        with own_modes():
            both = jax.jit(lambda *inputs: (total(*inputs), jax.grad(total, 1)(*inputs)))
            lowered = both.trace(*self._inputs).lower(lowering_platforms=("cpu",))
        return "custom_call" in lowered.as_text()


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class Objective:
    """A problem over vectors of shape (n,). An evaluation has the shape `signature.values`."""

    box: Box
    params: tuple[Any, Any]  # What `fun` captures, and the leaves of `args`.
    logs: Logs | None
    signature: Signature = dataclasses.field(metadata={"static": True})
    # A `Program`, an `External`, or under `jax.disable_jit` an `Untraced`.
    program: Any = dataclasses.field(metadata={"static": True})
    integer: bytes | None = dataclasses.field(metadata={"static": True})
    wide: bool = dataclasses.field(metadata={"static": True})  # As in `Task`,
    infinite: Box | None = None  # and so is this.

    @property
    def loss(self) -> Loss | None:
        return self.signature.loss_of(self.params)

    @property
    def integers(self) -> np.ndarray | None:
        """A mask of the integer variables, if there are any."""
        return None if self.integer is None else np.frombuffer(self.integer, bool)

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
        """The box in the user's units. An infinite bound has a finite stand-in."""
        return self.box if self.logs is None else self.logs.bounds

    def outward(self, x: Any) -> Any:
        """Return points of the box, in the user's units."""
        return x if self.logs is None else self.logs.outward(x)

    def unravel(self, x: Any) -> Any:
        """Return points of the box, as the user's pytree."""
        return self.signature.layout.unravel(self.outward(x))

    def value(self, x: Array) -> Array:
        """Return the objectives and constraints.

        It can be differentiated in both modes, many times.
        """
        if self.signature.noisy:
            return sampling.fixed_mean(lambda seed: self.keyed(seed).value(x))
        return self.signature.value(self.program.call, self.params, self.outward(self._in_box(x)))

    def _in_box(self, x: Array) -> Array:
        """Return x wrapped into the box, with the derivative of x itself.

        The derivative of a result may look just across a seam, which `fun` must not see.
        """
        if not self.box.periodic:
            return x
        return stop_gradient(self.box.wrapped(x)) + (x - stop_gradient(x))

    def slopes(self, x: Array) -> Array:
        """Return the slopes of `value`, which can be differentiated as that can."""
        if self.signature.noisy:
            return sampling.fixed_mean(lambda seed: self.keyed(seed).slopes(x))
        return self.but(linear=False).with_slope(self._in_box(x), differentiable=True)[1]

    def but(self, **changes: bool) -> "Objective":
        """Return it with these changes to its signature."""
        return dataclasses.replace(self, signature=dataclasses.replace(self.signature, **changes))

    def keyed(self, seed: Array) -> "Objective":
        """Return one sample of a noisy objective."""
        params = self.params[0], [*self.params[1], seed]
        return dataclasses.replace(self.but(noisy=False), params=params)

    def evaluate(self, row: Batch, gradients: bool = True, condensed: bool = True) -> Any:
        """Return what a method is told of one row of a batch. Slopes that are not needed may be 0.

        A fit's residuals that are not to be `condensed` here are left to the `condenser`.
        """
        if self.signature.noisy:
            fixed, point = stop_gradient((self, row))
            return sampling.mean(
                lambda seed: fixed.keyed(seed).evaluate(point, gradients),
                row.seeds,
                jnp.where(row.wanted, row.samples, 0),
                self.blank(),
            )
        if gradients:
            return self.with_slope(row.x) if condensed else self.uncondensed(row.x)
        fun, (values, slopes) = self.value(row.x), self.blank()
        return values.at[: fun.size].set(fun) if self.signature.linear else fun, slopes

    def blank(self, *leading: int) -> tuple[Array, Array]:
        """Return zeros in the shapes of an evaluation."""
        values, dtype = (*leading, *self.signature.values), self.signature.dtype
        return jnp.zeros(values, dtype), jnp.zeros((*values, self.size), dtype)

    def with_slope(self, x: Array, differentiable: bool = False) -> tuple[Array, Array]:
        """Return one evaluation: the values, and the gradient or the Jacobian."""
        if differentiable or not isinstance(self.program, Program):
            given, call, forward = self.outward(x), self.program.call, self.program.forward
            with full_precision():  # Any custom derivative is traced only now.
                fun, grad = self.signature.with_slope(call, self.params, given, forward)
            return fun, self._as_searched(grad, given, self.signature.linear)
        if self.condenser is None:
            return self.uncondensed(x)
        return self.condenser(*self.uncondensed(x), self.loss and self.loss.scale)

    @property
    def condenser(self) -> Condenser | None:
        return self.program.condenser

    def uncondensed(self, x: Array) -> tuple[Array, Array]:
        """Return one evaluation of a `Program`, but for the work of any `condenser`."""
        given, sloped, params = (
            self.outward(x),
            self.program.evaluation,
            jax.tree.leaves(self.params),
        )
        fun, grad = jax.core.eval_jaxpr(sloped.jaxpr, sloped.consts, *params, given)  # pyright: ignore[reportAttributeAccessIssue]
        if self.condenser is None:
            return fun, self._as_searched(grad, given, self.signature.linear)
        return fun, self._as_searched(grad, given, False).T

    def _as_searched(self, grad: Array, given: Array, is_condensed: bool) -> Array:
        """Return the slopes at the user's point per unit of the variables that are searched."""
        if self.logs is None:
            return grad
        stretch = self.logs.stretch(given)
        if is_condensed and self.signature.loss:
            return residuals.stretched(grad, stretch)
        return grad * along(stretch, grad)


@dataclasses.dataclass(frozen=True, eq=False)
class Untraced:
    """`fun` itself, so that its prints and breakpoints work."""

    problem: Problem
    has_mask: bool

    forward = False

    @property
    def call(self) -> Function:
        return masks.with_strong_zeros(self._call, eager=True) if self.has_mask else self._call

    def _call(self, *leaves: Array) -> list[Array]:
        structure = jax.tree.structure(self.problem.lower)
        x, seed = (
            structure.unflatten(leaves[: structure.num_leaves]),
            leaves[structure.num_leaves :],
        )
        return jax.tree.leaves(_outcome(self.problem, x, self.problem.args, *seed))


_programs: OrderedDict[Hashable, Program] = OrderedDict()
_lock = threading.Lock()


@full_precision()
def flatten(problem: Problem, untraced: bool = False) -> Objective:
    """Trace `problem.fun` anew, so that nothing that it reads is stale."""
    problem = check_problem(problem)
    layout, params = Layout.of(problem.lower), ([], [])
    if isinstance(program := problem.fun, External):
        dtype, counts = widest(layout.dtypes), (program.ineq, program.eq)
        ineq, eq = (Layout.of(np.zeros(count, dtype)) if count else None for count in counts)
        fits = problem.residuals
        kind = fits, fits, False, problem.loss, problem.absolute_sigma
        signature = Signature(layout, program.objectives, dtype, ineq, eq, *kind)
    elif untraced:
        output, has_mask = None, False
        with contextlib.suppress(*_NEEDS_VALUES):
            jaxpr, *_, output = _trace(problem)
            has_mask = masks.has_mask(jaxpr, len(layout.shapes))
        program = Untraced(problem, has_mask)
        output = output or _outcome(problem, problem.lower, problem.args, ANY_SEED)
        signature = Signature.of(problem, output, program.forward)
    else:
        try:
            jaxpr, captured, sealed, output = _trace(problem)
        except _NEEDS_VALUES as error:
            raise TypeError(
                f"{_names(problem)} cannot be traced by JAX: it needs the value of x or of args in "
                "Python or NumPy. Write it with jax.numpy and jnp.where, and give sizes as Python "
                "ints. " + _USE_MINIMIZE
            ) from error
        precision.check_captured(captured, lambda: _trace(problem)[1])
        signature = Signature.of(problem, output, problem.residuals and not has_custom_vjp(jaxpr))
        program = _program(jaxpr, signature, Identity(program, problem.ineq, problem.eq))
        # If an int has had to be made static, the user has waited for two traces already.
        retraced = jax.tree.structure(sealed) != jax.tree.structure(arguments.sealed(problem.args))
        if problem.noisy or not retraced:
            _check_repeatable(problem, program, captured)
        params = captured, jax.tree.leaves(sealed)
    if problem.loss:
        scale = (jnp if is_traced(problem.f_scale) else np).asarray(problem.f_scale)
        params = params[0], [*params[1], scale.astype(signature.dtype)]
    box = Box(*(layout.ravel(side, signature.dtype) for side in (problem.lower, problem.upper)))
    return Objective(params=params, signature=signature, program=program, **searched(problem, box))


def as_written(problem: Problem, signature: Signature) -> Program:
    """Return the program that checkpoints of formats 1 to 3 know: with JAX's own derivative."""
    return Program(_trace(problem)[0], signature, as_written=True)


def searched(problem: Problem, bounds: Box) -> dict[str, Any]:
    """Return the fields of an `Objective` that follow from flat bounds, or from a stack of them."""
    layout, integer, sides = Layout.of(problem.lower), problem._integer, infinite.open_sides(bounds)
    if sides is not None:
        if problem._periodic:  # Such a bound stays infinite, and so is invalid.
            ordinary = ~np.broadcast_to(np.frombuffer(problem._periodic, bool), bounds.lower.shape)
            sides = Box(*(side & ordinary for side in sides))
        bounds = infinite.with_stand_ins(bounds, sides, layout, integer)
    if integer:
        mask = np.frombuffer(integer, bool)
        bounds = Box(*integer_bounds(bounds.lower, bounds.upper, mask, layout))
    logs = Logs.of(problem._log, bounds) if problem._log else None
    box = Box(*(bounds if logs is None else logs.box), periodic=problem._periodic)
    with np.errstate(all="ignore"):
        wide = is_traced(box) or bool(np.isfinite(box.reach(box.least)).any())
    return {"box": box, "logs": logs, "integer": integer, "wide": wide, "infinite": sides}


def _program(jaxpr: Any, signature: Signature, fun: Identity) -> Program:
    """Return the program of an earlier trace if it is the same, and with it the compiled code."""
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


def _check_repeatable(problem: Problem, program: Program, captured: list[Any]) -> None:
    """Refuse a function whose second trace differs from its first. Each is tried only once."""
    checked = program.notes.setdefault("repeatable", set())
    if (source := getattr(problem.fun, "__code__", type(problem.fun))) in checked:
        return
    jaxpr, again, *_ = _trace(problem)
    first, second = (digest([a for a in each if not is_traced(a)]) for each in (captured, again))
    if first != second or lasting_digest(jaxpr) != program.digest:
        raise TypeError(
            f"{_names(problem)} computes something else each time that it is traced, as if it drew "
            "from NumPy's or Python's random numbers. JAX would keep one draw for all evaluations. "
            "Pass noisy=True and draw from the key that fun then gets, or use swa_jax.minimize "
            "with noisy=True. If one draw is meant, make it outside fun."
        )
    checked.add(source)


def _trace(problem: Problem) -> tuple[Any, list[Any], tuple[Any, ...], Outcome]:
    """Return the jaxpr, what it captures, `args` with the leaves that it takes, and its shapes."""

    def trace(sealed: tuple[Any, ...]) -> Any:
        # A new function each time, since JAX would remember its trace of an old one.
        def outcome(x: Any, sealed: Any, seed: Any) -> Outcome:
            return _outcome(problem, x, arguments.opened(sealed), seed)

        seed = ANY_SEED if problem.noisy else None
        return jax.make_jaxpr(outcome, return_shape=True)(x, sealed, seed)

    x = jax.tree.map(lambda leaf: jax.ShapeDtypeStruct(leaf.shape, leaf.dtype), problem.lower)
    (closed, shapes), sealed = arguments.traced_by(trace, arguments.check(problem.args))
    # While JAX's conversion of a NumPy array lives, it stands for that array, even if that changes.
    captured = [each.copy() if isinstance(each, np.ndarray) else each for each in closed.consts]
    return without_constants(closed), captured, sealed, shapes


def _names(problem: Problem) -> str:
    return " or ".join(name for name in ("fun", "ineq", "eq") if getattr(problem, name) is not None)


def _outcome(problem: Problem, x: Any, args: Any, seed: Any = None) -> Outcome:
    try:
        output = problem._outcome(x, args, seed)
    except (TypeError, AttributeError) as error:
        error.add_note(f"This was raised while JAX traced {_names(problem)}. {_USE_MINIMIZE}")
        raise
    dtype = widest([leaf.dtype for leaf in jax.tree.leaves(x)])
    with own_modes():
        ineq, eq = (as_constraints(name, getattr(output, name), dtype) for name in ("ineq", "eq"))
        value = (as_residuals if problem.residuals else as_values)(output.value, dtype)
        return Outcome(value, ineq=ineq, eq=eq)
