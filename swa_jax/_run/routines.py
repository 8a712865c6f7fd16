"""The solver's small programs. They depend on shapes alone, so all objectives share them."""

import contextlib
import functools
import uuid
from collections.abc import Callable, Iterable
from concurrent.futures import Future
from typing import Any, NamedTuple

import jax

from swa_jax._numerics import compiler, factors, kernels
from swa_jax._numerics.compiler import Effort
from swa_jax._numerics.modes import checks_values, own_modes, without_mesh
from swa_jax._run import code, disk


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
    # If given, the function returns its first argument anew, and may overwrite these leaves of it.
    in_place: range | None = None
    seldom: bool = True  # It does not run for each batch.


class Routines:
    """Named programs for one device, taken from the disk or compiled when they are first needed."""

    def __init__(self, description: str | None, device: Any, quick: bool) -> None:
        """Without a `description` of all that they depend on, they are not stored."""
        self._description, self._device, self._quick = description, device, quick
        self._wirings: dict[str, Wiring] = {}
        self._pending: dict[str, Future[Any]] = {}
        self._fetched: dict[str, Future[Any]] = {}
        self.ready: dict[str, tuple[Callable[..., Any], Wiring]] = {}

    def prepare(self, name: str, recipe: Callable[[str], Recipe], stage: Iterable[str]) -> Wiring:
        """The others of its stage are begun too: fetched if it is on the disk, or else compiled."""
        if name not in self._wirings:
            others = [other for other in stage if other != name and other not in self._wirings]
            with code.compiling():
                if self._load(name):
                    for other in others:
                        self._fetch(other)
                else:
                    self._compile(name, recipe(name))
                    for other in others:
                        if not self._load(other):
                            self._compile(other, recipe(other))
        return self._wirings[name]

    def wait(self, name: str) -> tuple[Callable[..., Any], Wiring]:
        if name not in self.ready:
            with code.compiling():
                self.ready[name] = self._pending[name].result(), self._wirings[name]
        compiled, wiring = self.ready[name]
        if jax.config.jax_disable_jit or checks_values():  # pyright: ignore[reportAttributeAccessIssue]
            compiled = plainly_on(self._device)(compiled)
        return compiled, wiring

    def _path(self, name: str) -> Any:
        return self._description and disk.path_for(f"{name} {self._description}", self._device)

    def _fetch(self, name: str) -> None:
        if name not in self._fetched:
            job = functools.partial(disk.load, self._path(name), self._device)
            self._fetched[name] = code.in_background(job)

    def _load(self, name: str) -> bool:
        fetched = self._fetched.pop(name, None)
        if fetched is None or fetched.cancel():  # It need not wait for a free thread.
            found = disk.load(self._path(name), self._device)
        else:
            found = fetched.result()
        if found:
            if found[1].calls_library:
                factors.load_library(self._device)
            self.ready[name], self._wirings[name] = found, found[1]
        return found is not None

    def _compile(self, name: str, recipe: Recipe) -> None:
        # Code that has been loaded loses its kernels when it is stored again. So what we store
        # gets a name that JAX's own cache cannot hold.
        path = self._path(name)
        label = f"swa_{name.replace(' ', '_')}" + (f"_{uuid.uuid4().hex[:12]}" if path else "")
        with plainly_on(self._device):
            lowered, wiring, slight = _lower(label, recipe)
        effort = Effort.ROUGH if recipe.seldom and slight else Effort.HASTY
        effort = effort if self._quick else Effort.IN_PLACE

        def job() -> Any:
            compiled = compiler.compiled(lowered, self._device, effort)
            if path:
                disk.store(path, compiled, wiring)
            return compiled

        self._pending[name], self._wirings[name] = code.in_background(job), wiring


@contextlib.contextmanager
def plainly_on(device: Any) -> Any:
    """Set aside the user's modes, which are meant for the objective."""
    with jax.default_device(device), jax.disable_jit(False), without_mesh(), own_modes():
        yield


def _lower(name: str, recipe: Recipe) -> tuple[Any, Wiring, bool]:
    """A call costs time for each array that it takes or returns, so it gets only those it needs."""
    leaves, structure = jax.tree.flatten(recipe.arguments)
    shapes = [jax.ShapeDtypeStruct(leaf.shape, leaf.dtype) for leaf in leaves]
    traced = kernels.Code(recipe.function, *jax.tree.unflatten(structure, shapes))
    inputs, outputs = traced.inputs, traced.outputs
    passed_on = [] if recipe.in_place is None else inputs[: recipe.in_place.stop]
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
    results = [jax.ShapeDtypeStruct(value.aval.shape, value.aval.dtype) for value in outputs]
    results = jax.tree.unflatten(traced.structure, results)
    lowered = jitted.lower(*(shapes[i] for i in updates + reads))
    calls_library = "custom_call" in lowered.as_text()
    wiring = Wiring(tuple(updates), tuple(reads), tuple(writes), results, calls_library)
    return lowered, wiring, traced.is_slight
