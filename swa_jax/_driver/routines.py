"""The solver's small programs. They depend on shapes alone, so all objectives share them."""

import contextlib
import uuid
from collections.abc import Callable, Collection, Hashable
from concurrent.futures import Future
from typing import Any, NamedTuple

import jax
import numpy as np

from swa_jax._driver import code, disk
from swa_jax._linalg import factors
from swa_jax._xla import compiler, kernels
from swa_jax._xla.compiler import Effort
from swa_jax._xla.modes import checks_values, own_modes, without_mesh


class Wiring(NamedTuple):
    """How a routine's arguments and results map to the leaves of its function's."""

    updates: tuple[int, ...]  # Arguments that it reads and replaces. Their buffers are donated.
    reads: tuple[int, ...]  # The other arguments that it needs.
    writes: tuple[int, ...]  # The results that it computes. Any other is the argument in its place.
    results: Any  # Their shapes and dtypes, as the function returns them.
    calls_library: bool  # Loading that takes as long as a short solve, so it waits until needed.


class Recipe(NamedTuple):
    function: Callable[..., Any]
    arguments: tuple[Any, ...]
    effort: Effort  # Code that has loops or many numbers gets more than ROUGH.
    # If given, the function returns its first argument anew, and may overwrite these leaves of it.
    in_place: Collection[int] | None = None
    lanes: bool = False  # The last axis of its arrays is a batch.


class Routines:
    """Named programs for one device, taken from the disk or compiled when they are first needed."""

    def __init__(self, description: str | None, device: Any) -> None:
        """Without a `description` of all that they depend on, they are not stored."""
        self._description, self._device = description, device
        self._wirings: dict[str, Wiring] = {}
        self._pending: dict[str, Future[Any]] = {}
        self._ready: dict[str, tuple[Callable[..., Any], Wiring]] = {}

    def prepare(self, name: str, recipe: Callable[[str], Recipe]) -> Wiring:
        """Load a program from the disk, or else begin to compile it, and return its wiring."""
        if name not in self._wirings:
            with code.compiling():
                if not self._load(name):
                    self._compile(name, recipe(name))
        return self._wirings[name]

    def wait(self, name: str) -> tuple[Callable[..., Any], Wiring]:
        if name not in self._ready:
            with code.compiling():
                self._ready[name] = self._pending[name].result(), self._wirings[name]
        compiled, wiring = self._ready[name]
        if jax.config.jax_disable_jit or checks_values():  # pyright: ignore[reportAttributeAccessIssue]
            compiled = plainly_on(self._device)(compiled)
        return compiled, wiring

    def caller(self, name: str) -> Callable[..., Any]:
        """Return the routine as a function of the leaves of its arguments."""
        compiled, wiring = self.wait(name)
        reads, structure = wiring.reads, jax.tree.structure(wiring.results)
        return lambda *leaves: structure.unflatten(compiled(*[leaves[i] for i in reads]))

    def updater(self, name: str) -> Callable[..., list[Any]]:
        """Return one that takes a list of arrays and further leaves, and returns that list anew."""
        compiled, wiring = self.wait(name)
        taken, writes = wiring.updates + wiring.reads, wiring.writes

        def update(arrays: list[Any], *more: Any) -> list[Any]:
            given = [*arrays, *more]
            for i, result in zip(writes, compiled(*[given[i] for i in taken]), strict=True):
                given[i] = result
            return given[: len(arrays)]

        return update

    def _path(self, name: str) -> Any:
        return self._description and disk.path_for(f"{name} {self._description}", self._device)

    def _load(self, name: str) -> bool:
        found = disk.load(self._path(name), self._device)
        if found:
            if found[1].calls_library:
                factors.load_library(self._device)
            self._ready[name], self._wirings[name] = found, found[1]
        return found is not None

    def _compile(self, name: str, recipe: Recipe) -> None:
        # Code that has been loaded loses its kernels when it is stored again. So what we store
        # gets a name that JAX's own cache cannot hold.
        path = self._path(name)
        label = f"swa_{name.replace(' ', '_')}" + (f"_{uuid.uuid4().hex[:12]}" if path else "")
        with plainly_on(self._device):
            lowered, wiring, slight = _lower(label, recipe)
        effort = Effort.HASTY if recipe.effort is Effort.ROUGH and not slight else recipe.effort

        def job() -> Any:
            compiled = compiler.compiled(lowered, self._device, effort)
            if path:
                disk.store(path, compiled, wiring)
            return compiled

        self._pending[name], self._wirings[name] = code.in_background(job), wiring


def routines_for(key: Hashable, device: Any, stored: bool = True) -> Routines:
    """Return the routines that depend on this key alone, or if `stored`, on its text alone."""
    return code.remembered(
        (key, device, disk.settings()), lambda: Routines(repr(key) if stored else None, device)
    )


def shapes_of(tree: Any) -> Any:
    return jax.tree.map(lambda leaf: jax.ShapeDtypeStruct(leaf.shape, leaf.dtype), tree)


def strong(leaf: Any) -> Any:
    """Return an array with a dtype of its own, as compiled code expects."""
    if isinstance(leaf, jax.Array) and not leaf.weak_type:
        return leaf
    array = np.asarray(leaf)
    return array.astype(jax.dtypes.canonicalize_dtype(array.dtype), copy=False)


def put_on(device: Any, tree: Any) -> Any:
    with jax.default_device(device), own_modes():
        return jax.device_put(tree)


@contextlib.contextmanager
def plainly_on(device: Any) -> Any:
    """Set aside the user's modes, which are meant for the objective."""
    with jax.default_device(device), jax.disable_jit(False), without_mesh(), own_modes():
        yield


def _lower(name: str, recipe: Recipe) -> tuple[Any, Wiring, bool]:
    """Lower a routine, and return it with its wiring and whether its work is slight.

    A call costs time for each array that it takes or returns, so it gets only those it needs.
    """
    leaves, structure = jax.tree.flatten(recipe.arguments)
    shapes = shapes_of(leaves)
    closed, results = jax.make_jaxpr(recipe.function, return_shape=True)(
        *structure.unflatten(shapes)
    )
    traced = kernels.Code(closed, recipe.lanes)
    inputs, outputs = traced.inputs, traced.outputs
    passed_on = [] if recipe.in_place is None else inputs[: len(recipe.arguments[0])]
    writes = [i for i, value in enumerate(outputs) if passed_on[i : i + 1] != [value]]
    needed = traced.needed_for([outputs[i] for i in writes])
    replaced = set(writes).intersection(recipe.in_place or ())
    updates = [i for i, value in enumerate(inputs) if value in needed and i in replaced]
    reads = [i for i, value in enumerate(inputs) if value in needed and i not in replaced]

    def routine(*arrays: Any) -> list[Any]:
        given = dict(zip((inputs[i] for i in updates + reads), arrays, strict=True))
        return traced.run(given, [outputs[i] for i in writes])

    routine.__name__ = name
    jitted = jax.jit(routine, donate_argnums=tuple(range(len(updates))))
    lowered = jitted.lower(*(shapes[i] for i in updates + reads))
    calls_library = "custom_call" in lowered.as_text()
    wiring = Wiring(tuple(updates), tuple(reads), tuple(writes), shapes_of(results), calls_library)
    return lowered, wiring, traced.is_slight
