"""A rewrite of traced code that makes XLA compile it to few kernels. The values stay the same.

XLA's CPU compiler gives each result a kernel of its own, or three for a sum of products, and
copies cheap work into every kernel that needs it. Each costs time to compile and to run. A
reduction with several results is the exception: it stays one kernel. So reductions of one shape
are merged, and small arrays that many need are stored together, as the results of a trivial
reduction. (`lax.optimization_barrier` does not store them on a CPU.)

The rewritten code is not differentiable. It is not made for a GPU, whose compiler makes fewer
kernels without it. SWA_JAX_MERGE_KERNELS=0 turns the rewrite off.
"""

import collections
import functools
import math
import os
from collections.abc import Callable, Hashable, Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from swa_jax._xla.control import Tree, on_accelerator
from swa_jax._xla.walker import bind, walk, with_bodies

ENABLED = os.environ.get("SWA_JAX_MERGE_KERNELS") != "0"
LONG = 512  # Along a longer axis, a kernel's time is in its work and not in its launch.
SLIGHT = 2**16  # Numbers. Code that seldom runs and computes fewer is not worth optimising.
FEW_PIECES = 3  # Of a concatenation.
UNROLLED, STAGE = 12, 8  # The most rows of a reduction in lanes, and those of a stage of a longer.
WORTH_STORING = 2  # Operations. Fewer are as cheap to repeat as their result is to read.

_VIEWS = {"broadcast_in_dim", "reshape", "squeeze", "slice", "iota", "rev", "transpose"}
ELEMENTWISE = {
    *("add", "sub", "mul", "div", "rem", "neg", "abs", "sign", "max", "min", "clamp", "round"),
    *("pow", "integer_pow", "square", "sqrt", "rsqrt", "exp", "log", "log1p"),
    *("is_finite", "select_n"),
    *("eq", "ne", "lt", "le", "gt", "ge", "and", "or", "xor", "not", "shift_right_logical"),
    *("convert_element_type", "bitcast_convert_type"),
}
_DEAR = {"div", "rem", "pow", "sqrt", "rsqrt", "exp", "log", "log1p"}  # XLA never repeats these.
_PICKS = {"gather", "dynamic_slice", "concatenate"}
_FUSIBLE = _VIEWS | ELEMENTWISE | _PICKS
COMBINERS = {
    "reduce_sum": lax.add,
    "reduce_max": lax.max,
    "reduce_min": lax.min,
    "reduce_or": lax.bitwise_or,
    "reduce_and": lax.bitwise_and,
}


class Value:
    """An array of the traced code, and the operation that makes it, if any."""

    def __init__(self, aval: Any, maker: "Operation | None" = None, known: Any = None) -> None:
        self.aval, self.maker, self.known = aval, maker, known
        self.varies = known is None if maker is None else any(each.varies for each in maker.inputs)

    @property
    def made_by(self) -> str:
        return "" if self.maker is None else self.maker.name


class Operation:
    def __init__(self, equation: Any, inputs: list[Value]) -> None:
        self.equation, self.params, self.inputs = equation, equation.params, inputs
        self.outputs = [Value(var.aval, self) for var in equation.outvars]
        self.name: str = equation.primitive.name
        self.has_effects = bool(equation.effects)  # As `jax.debug.print` has.
        if self.name in COMBINERS and inputs[0].aval.size == self.outputs[0].aval.size:
            self.name = "reshape"  # As XLA will see, it has nothing to combine.


class Code:
    """A function of arrays, traced, without inner calls."""

    def __init__(self, closed: Any, lanes: bool = False) -> None:
        """With `lanes`, the last axis of its arrays is a batch, which kernels must vectorise."""
        self.lanes = lanes
        self.inputs = [Value(var.aval) for var in closed.jaxpr.invars]
        self.operations: list[Operation] = []
        self.outputs = walk(closed, self.inputs, self._record, lambda a, aval: Value(aval, known=a))

    def _record(self, equation: Any, inputs: list[Value]) -> list[Value]:
        self.operations.append(Operation(equation, inputs))
        return self.operations[-1].outputs

    @property
    def is_slight(self) -> bool:
        """Whether it has no loop, and few numbers for one run in all that it computes."""
        made = [each for operation in self.operations for each in operation.outputs]
        shapes = (each.aval.shape for each in made if each.made_by not in _VIEWS)
        numbers = sum(math.prod(shape[:-1] if self.lanes else shape) for shape in shapes)
        return numbers < SLIGHT and not any(each.made_by in ("while", "scan") for each in made)

    def needed_for(self, outputs: Sequence[Value]) -> set[Value]:
        return _live(self.operations, outputs)[1]

    def run(self, given: dict[Value, Any], outputs: Sequence[Value]) -> list[Any]:
        """Compute some of the outputs from the inputs that they need."""
        operations, _ = _live(self.operations, outputs)
        arrays, ends = _Arrays(given, self.lanes), set(outputs)
        if not _merges():
            for operation in operations:
                arrays.apply(operation)
            return [arrays[value] for value in outputs]
        for batch in _with_shared(
            _in_batches(_kernels(operations, outputs, self.lanes)), operations
        ):
            # A result that has no company gets one kernel anyway.
            # In lanes, that one might work in place, and would then not be vectorised.
            if len(batch) == 1 and batch[0].stores:
                (value,) = batch[0].operation.outputs
                if value.aval.size == 1 or _is_view(value) if self.lanes else value in ends:
                    continue
            arrays.compute(batch)
        return [arrays[value] for value in outputs]


def _merges() -> bool:
    return ENABLED and not on_accelerator()


def compact(function: Callable[..., Tree], lanes: bool = False) -> Callable[..., Tree]:
    """Return the same function of pytrees, in few kernels.

    A leaf that it passes on stays itself.
    """

    def rewritten(*args: Any) -> Tree:
        closed, shapes = jax.make_jaxpr(function, return_shape=True)(*args)
        return jax.tree.structure(shapes).unflatten(_merged(closed, jax.tree.leaves(args), lanes))

    return rewritten


def _merged(closed: Any, inputs: Sequence[Any], lanes: bool) -> list[Any]:
    code = Code(closed, lanes)
    return code.run(dict(zip(code.inputs, inputs, strict=True)), code.outputs)


def computed_once(array: Any) -> Array:
    """Return the same floats, by a division that XLA cannot drop.

    XLA takes even a sine for cheap, and computes it again in each kernel that reads it. It never
    repeats a division.
    """
    return lax.div(array, lax.select(lax.ne(array, array), array, lax.full_like(array, 1)))


def _live(
    operations: list[Operation], outputs: Sequence[Value]
) -> tuple[list[Operation], set[Value]]:
    live, used = [], set(outputs)
    for operation in reversed(operations):
        if operation.has_effects or not used.isdisjoint(operation.outputs):
            live.append(operation)
            used.update(operation.inputs)
    return live[::-1], used


class Kernel(NamedTuple):
    """An operation whose result is written to memory."""

    operation: Operation
    kind: Hashable  # Those of one kind can be merged; None for one that cannot.
    after: frozenset[Operation]  # The kernels whose results it reads.

    @property
    def stores(self) -> bool:
        return self.operation.name in _FUSIBLE


def _is_small(shape: tuple[int, ...]) -> bool:
    return max(shape, default=0) <= LONG and math.prod(shape) > 0


def _is_key(value: Value) -> bool:
    """Return whether the value is a random key.

    A random key of the user's has no neutral element, so it cannot pass through a reduction.
    """
    return jnp.issubdtype(value.aval.dtype, jax.dtypes.prng_key)


def _is_view(value: Value) -> bool:
    """Return whether it only rearranges an array that is in memory."""
    while value.maker is not None and value.made_by in _VIEWS and value.maker.inputs:
        value = value.maker.inputs[0]
    return value.made_by not in _FUSIBLE


def _squeezed(shape: tuple[int, ...]) -> tuple[int, ...]:
    return tuple(size for size in shape if size != 1)


def _kernels(operations: list[Operation], outputs: Sequence[Value], lanes: bool) -> list[Kernel]:
    """Decide which results are written to memory. XLA fuses the rest into their readers."""
    readers = collections.defaultdict(list)
    for operation in reversed(operations):
        # A buffer that is put together from many arrays is best left to plain copies.
        is_long = operation.name == "concatenate" and len(operation.inputs) > FEW_PIECES
        if is_long and _FUSIBLE.union(COMBINERS).isdisjoint(readers[operation.outputs[0]]):
            operation.name = "pack"
        names = [operation.name]
        if lanes and operation.name == "reshape" and "pack" in readers[operation.outputs[0]]:
            # Then its input is stored in its own shape, in which it has more company.
            names, readers[operation.outputs[0]] = ["pack"], []
        for value in set(operation.inputs):
            readers[value] += names
    # Beside a batched array, the index of a `cond` would be batched too, and both branches run.
    choices = {operation.inputs[0] for operation in operations if operation.name == "cond"}
    results, kernels = set(outputs), []
    work: dict[Value, int] = {}  # To compute a value from what is in memory.
    sources: dict[Value, frozenset[Operation]] = {}
    last_effect: frozenset[Operation] = frozenset()

    for operation in operations:
        after = frozenset().union(*(sources.get(each, ()) for each in operation.inputs))
        name, kind = operation.name, None
        if operation.has_effects:  # These keep their order.
            after, last_effect = after | last_effect, frozenset([operation])
        elif name in _FUSIBLE:
            (value,) = operation.outputs
            cost = sum(work.get(each, 0) for each in set(operation.inputs)) + (name not in _VIEWS)
            # XLA would compute a stored constant while it compiles, and very slowly.
            stays = lanes and not value.varies
            stays |= value in choices
            if stays or not _worth_storing(value, cost, readers[value], value in results, lanes):
                work[value], sources[value] = cost, after
                continue
            kind = "store", _squeezed(value.aval.shape)
        elif name in COMBINERS:
            shape, axes = operation.inputs[0].aval.shape, tuple(operation.params["axes"])
            along_rows = axes == (len(shape) - 1,) and 0 not in shape  # These are vectorised.
            if along_rows or _is_small((math.prod(shape[axis] for axis in axes),)):
                kind = "reduce", shape, axes
        kernels.append(Kernel(operation, kind, after))
        sources.update(dict.fromkeys(operation.outputs, frozenset([operation])))
    return kernels


def _worth_storing(
    value: Value, cost: int, readers: list[str], is_result: bool, lanes: bool
) -> bool:
    shape = _squeezed(value.aval.shape)
    if not _is_small(shape) or _is_key(value):
        return False
    if len(shape) > 1 + lanes:  # A matrix is left to XLA, whose own kernel is vectorised.
        return lanes and cost > 0 and (is_result or "pack" in readers)
    if value.made_by in _DEAR:
        return True
    if is_result or not _FUSIBLE.union(COMBINERS).issuperset(readers):
        return True  # It would get a kernel anyway.
    return cost >= WORTH_STORING and not ELEMENTWISE.union(COMBINERS).issuperset(readers)


def _in_batches(kernels: list[Kernel]) -> list[list[Kernel]]:
    """Group the kernels by list scheduling: the most urgent goes next, with all of its kind."""
    by_operation = {kernel.operation: kernel for kernel in kernels}
    urgency = dict.fromkeys(by_operation, 0)  # The longest chain of kernels that waits for it.
    for kernel in reversed(kernels):
        for earlier in kernel.after:
            joint = kernel.stores and by_operation[earlier].kind == kernel.kind
            urgency[earlier] = max(urgency[earlier], urgency[kernel.operation] + (not joint))

    batches, done, waiting = [], set(), kernels
    while waiting:
        ready = [kernel for kernel in waiting if kernel.after <= done]
        first = max(ready, key=lambda kernel: (kernel.kind is None, urgency[kernel.operation]))
        batch: list[Kernel] = [first] if first.kind is None else []
        # Stored arrays may depend on others of their batch, and a reduction may not.
        for kernel in waiting if first.stores else ready:
            if first.kind is not None and kernel.kind == first.kind and kernel.after <= done:
                batch.append(kernel)
                done.add(kernel.operation)
        done.add(first.operation)
        batches.append(batch)
        waiting = [kernel for kernel in waiting if kernel.operation not in done]
    return batches


def _with_shared(batches: list[list[Kernel]], operations: list[Operation]) -> list[list[Kernel]]:
    """Let each batch that stores keep also what it computes on the way and others read too."""
    readers = collections.defaultdict(set)
    for operation in operations:
        for value in operation.inputs:
            readers[value].add(operation)
    in_memory = {kernel.operation for batch in batches for kernel in batch}
    for batch in filter(lambda batch: batch[0].stores, batches):
        own = {kernel.operation: None for kernel in batch}
        pending = list(own)
        while pending:
            makers = [value.maker for value in pending.pop().inputs if value.maker is not None]
            new = [
                each for each in dict.fromkeys(makers) if each not in in_memory and each not in own
            ]
            own.update(dict.fromkeys(new))
            pending.extend(new)
        for operation in own:
            (value,) = operation.outputs
            alike = ("store", _squeezed(value.aval.shape)) == batch[0].kind and not _is_key(value)
            shared = not readers[value] <= own.keys() and any(v.maker for v in operation.inputs)
            if alike and shared and operation not in in_memory:
                batch.append(batch[0]._replace(operation=operation))
                in_memory.add(operation)
    return batches


class _Arrays(dict[Value, Any]):
    """The arrays of the rewritten code. One that XLA will fuse is made when it is first read."""

    def __init__(self, given: dict[Value, Any], lanes: bool) -> None:
        super().__init__(given)
        self._lanes = lanes

    def __missing__(self, value: Value) -> Any:
        pending = [value]
        while pending:  # A chain may be longer than Python's stack.
            top = pending[-1]
            if top.maker is None:
                self[pending.pop()] = top.known
            elif missing := [each for each in top.maker.inputs if each not in self]:
                pending.extend(missing)
            elif pending.pop() not in self:
                self.apply(top.maker)
        return self[value]

    def apply(self, operation: Operation) -> None:
        equation = operation.equation
        if _merges() and operation.name == ("scan" if self._lanes else "cond"):
            equation = with_bodies(equation, functools.partial(_merged, lanes=self._lanes))
        made = bind(equation, [self[value] for value in operation.inputs])
        self.update(zip(operation.outputs, made, strict=True))

    def compute(self, batch: list[Kernel]) -> None:
        first, values = batch[0], [value for kernel in batch for value in kernel.operation.outputs]
        if first.kind is None:
            self.apply(first.operation)
        elif first.stores:
            self.update(
                zip(values, _store([self[value] for value in values], self._lanes), strict=True)
            )
        else:
            parts = [self._part(kernel.operation) for kernel in batch]
            reduce = _reduce_in_stages if self._lanes else _reduce
            results = reduce(parts, tuple(first.operation.params["axes"]))
            for value, result in zip(values, results, strict=True):
                self[value] = result.view(value.aval.dtype)

    def _part(self, operation: Operation) -> "Part":
        (terms,), combine = operation.inputs, COMBINERS[operation.name]
        array = jnp.asarray(self[terms])
        if combine is lax.max and terms.made_by == "abs" and array.dtype.itemsize <= 4:
            # Magnitudes are ordered as their bits, which compare faster. A TPU cannot cast 64.
            return Part(array.view(f"i{array.dtype.itemsize}"), combine)
        return Part(array, combine)


class Part(NamedTuple):
    terms: Array
    combine: Callable[[Array, Array], Array]

    @property
    def neutral(self) -> np.ndarray:
        dtype = self.terms.dtype
        if self.combine not in (lax.max, lax.min):
            return np.array(self.combine is lax.bitwise_and, dtype)
        if jnp.issubdtype(dtype, jnp.floating):
            return np.array(np.inf if self.combine is lax.min else -np.inf, dtype)
        return np.array(
            np.iinfo(dtype).max if self.combine is lax.min else np.iinfo(dtype).min, dtype
        )


def _store(arrays: list[Any], lanes: bool = False) -> list[Array]:
    """Return the arrays as the results of one kernel.

    Each is the maximum or the union of itself and a blank, or in `lanes` of two copies.

    With copies, XLA gives each division or power a kernel of its own. With a blank, it cannot
    vectorise.
    """

    def part(array: Any) -> Part:
        row = lax.reshape(array, (1, *_squeezed(np.shape(array))))
        own = Part(row, lax.max if jnp.issubdtype(row.dtype, jnp.floating) else lax.bitwise_or)
        if lanes:
            return own._replace(
                terms=lax.broadcast_in_dim(row, (2, *row.shape[1:]), range(row.ndim))
            )
        widths = [(0, 1, 0)] + [(0, 0, 0)] * (row.ndim - 1)
        return own._replace(terms=lax.pad(row, own.neutral, widths))

    results = _reduce(list(map(part, arrays)), (0,))
    return [lax.reshape(new, np.shape(old)) for new, old in zip(results, arrays, strict=True)]


def _reduce_in_stages(parts: list[Part], axes: tuple[int, ...]) -> list[Array]:
    """Reduce a few rows at a time. XLA vectorises along the lanes only a loop that it unrolls."""
    shape, axis = parts[0].terms.shape, axes[0]
    if len(axes) > 1 or shape[axis] <= UNROLLED:
        return _reduce(parts, axes)
    groups, left = divmod(shape[axis], STAGE)

    def rows(part: Part, start: int, end: int, *shape_of_rows: int) -> Part:
        terms = lax.slice_in_dim(part.terms, start, end, axis=axis)
        return part._replace(
            terms=lax.reshape(terms, (*shape[:axis], *shape_of_rows, *shape[axis + 1 :]))
        )

    partial = _reduce([rows(part, left, shape[axis], STAGE, groups) for part in parts], axes)
    partial = [part._replace(terms=terms) for part, terms in zip(parts, partial, strict=True)]
    totals = _reduce_in_stages(partial, axes)
    if not left:
        return totals
    rest = _reduce([rows(part, 0, left, left) for part in parts], axes)
    return [part.combine(a, b) for part, a, b in zip(parts, totals, rest, strict=True)]


def _reduce(parts: list[Part], axes: tuple[int, ...]) -> list[Array]:
    kinds = [part.terms.dtype for part in parts if jnp.issubdtype(part.terms.dtype, jnp.floating)]
    if odd := [
        i for i, part in enumerate(parts) if part.terms.dtype in set(kinds) - set(kinds[:1])
    ]:
        # XLA takes only one floating-point dtype in a reduction.
        others = iter(_reduce([parts[i] for i in odd], axes))
        usual = iter(_reduce([part for i, part in enumerate(parts) if i not in odd], axes))
        return [next(others if i in odd else usual) for i in range(len(parts))]
    if len(parts) == 1:
        # A lone part gets a blank twin, and a barrier keeps XLA from removing that too soon.
        (part,) = parts
        blank = part._replace(terms=lax.full_like(part.terms, part.neutral))
        return lax.optimization_barrier(_reduce([part, blank], axes))[:1]
    (terms, combiners), neutrals = zip(*parts, strict=True), tuple(part.neutral for part in parts)
    return list(lax.reduce(terms, neutrals, _side_by_side(combiners), axes))


@functools.cache  # JAX then traces it once.
def _side_by_side(combiners: tuple[Callable[[Array, Array], Array], ...]) -> Callable[..., Any]:
    return lambda a, b: tuple(combine(*ab) for combine, *ab in zip(combiners, a, b, strict=True))
