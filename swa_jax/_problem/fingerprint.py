"""What makes two traces the same computation."""

import dataclasses
import enum
import functools
import hashlib
import types
import weakref
from typing import Any, NamedTuple

import jax
import numpy as np
from jax.extend.core import ClosedJaxpr, Jaxpr, Literal

from swa_jax._checks import is_key, is_traced

_PLAIN = type(None), bool, int, float, complex, str, bytes, enum.Enum, np.dtype, np.generic


class Fingerprint(NamedTuple):
    digest: bytes  # Of the operations, shapes and constants. It is the same in every process.
    objects: tuple[Any, ...]  # What has no text, and must be equal too.
    has_rules: bool  # Custom derivatives, which only a trace of the gradient shows.
    has_callbacks: bool  # Python functions, which the compiled code will hold.


class Same:
    """Equal only for the very same object, which it keeps alive."""

    def __init__(self, value: Any) -> None:
        self.value = value

    def __hash__(self) -> int:
        return id(self.value)

    def __eq__(self, other: object) -> bool:
        return isinstance(other, Same) and other.value is self.value


# JAX reuses the traces of inner jits, which can be long.
_known: weakref.WeakKeyDictionary[Any, Fingerprint] = weakref.WeakKeyDictionary()


def fingerprint(traced: Any) -> Fingerprint:
    """Return the fingerprint of a jaxpr.

    For a closed one, the values of its constants count too.
    """
    if traced not in _known:
        reader = _Reader()
        reader.jaxpr(traced)
        _known[traced] = Fingerprint(
            reader.hash.digest(), tuple(reader.objects), reader.has_rules, reader.has_callbacks
        )
    return _known[traced]


def lasting_digest(traced: Any) -> str:
    """Return a digest of what a jaxpr computes, for a file. Debugging calls do not count."""
    reader = _LastingReader()
    reader.value(traced)
    return reader.hash.hexdigest()[:32]


class _Reader:
    def __init__(self) -> None:
        self.hash, self.objects, self.functions = hashlib.sha256(), [], set()
        self.has_rules = self.has_callbacks = False

    def text(self, *words: Any) -> None:
        self.hash.update(repr(words).encode())

    def equations(self, jaxpr: Any) -> list[Any]:
        return jaxpr.eqns

    def jaxpr(self, traced: Any) -> None:
        jaxpr = getattr(traced, "jaxpr", traced)
        numbers: dict[Any, int] = {}

        def variables(each: Any) -> None:
            for var in each:
                if isinstance(var, Literal):
                    self.array(var.val)
                    self.text(str(var.aval))
                elif var in numbers:
                    self.text(numbers[var])
                else:
                    self.text(numbers.setdefault(var, len(numbers)), str(var.aval))

        variables([*jaxpr.constvars, *jaxpr.invars])
        for equation in self.equations(jaxpr):
            name, params = equation.primitive.name, equation.params
            if name.startswith(("custom_jvp_call", "custom_vjp_call")):
                self.has_rules, params = True, {"call_jaxpr": params["call_jaxpr"]}
            self.text(name, *params)
            self.value(tuple(params.values()))
            variables([*equation.invars, *equation.outvars])
        self.text("returns")
        variables(jaxpr.outvars)
        for constant in getattr(traced, "consts", ()):
            self.array(constant)

    def array(self, array: Any) -> None:
        if is_traced(array):
            return self.objects.append(Same(array))
        array = np.asarray(jax.random.key_data(array) if is_key(array) else array)
        self.text(array.dtype.name, array.shape)
        self.hash.update(array.tobytes())

    def value(self, value: Any) -> None:
        if isinstance(value, _PLAIN):
            return self.text(value)
        self.text(type(value).__name__)
        if isinstance(value, Jaxpr | ClosedJaxpr):
            inner = fingerprint(value)
            self.hash.update(inner.digest)
            self.objects += inner.objects
            self.has_rules |= inner.has_rules
            self.has_callbacks |= inner.has_callbacks
        elif (parts := self._parts(value)) is not None:
            self.text(len(parts))
            for part in parts:
                self.value(part)
        else:
            try:
                hash(value)
            except TypeError:
                value = Same(value)
            self.objects.append(value)

    def _parts(self, value: Any) -> tuple[Any, ...] | None:
        """Return what identifies a value.

        A callback is often made anew by each trace, so it is known by its code and closure.
        """
        if isinstance(value, tuple):
            return value
        if isinstance(value, functools.partial):
            return value.func, value.args, tuple(value.keywords.items())
        if dataclasses.is_dataclass(value) and type(value).__module__.startswith("jax."):
            return tuple(getattr(value, field.name) for field in dataclasses.fields(value))
        if not isinstance(value, types.FunctionType):
            return None
        if value in self.functions:
            return ()
        self.functions.add(value)
        self.has_callbacks = True
        cells = tuple(map(_contents, value.__closure__ or ()))
        if _is_of_jax(value):  # Its wrappers keep settings in new dicts.
            cells = tuple(tuple(cell.items()) if type(cell) is dict else cell for cell in cells)
        return value.__code__, value.__globals__, value.__defaults__, cells


class _LastingReader(_Reader):
    """It knows a callback by its name alone, since a closure may differ among processes."""

    def equations(self, jaxpr: Any) -> list[Any]:
        return [equation for equation in jaxpr.eqns if equation.outvars]

    def value(self, value: Any) -> None:
        if isinstance(value, Jaxpr | ClosedJaxpr):
            self.jaxpr(value)
        elif isinstance(value, types.FunctionType) and not _is_of_jax(value):
            self.text(value.__qualname__)
        else:
            super().value(value)


def _is_of_jax(function: Any) -> bool:
    return (function.__module__ or "").startswith("jax.")


def _contents(cell: types.CellType) -> Any:
    try:
        return cell.cell_contents
    except ValueError:
        return None


def digest(*trees: Any) -> str:
    """Return a digest of the shapes, dtypes and values of known arrays."""
    total = hashlib.sha256()
    for leaf in jax.tree.leaves(trees):
        array = np.asarray(jax.random.key_data(leaf) if is_key(leaf) else leaf)
        total.update(f"{array.dtype.name}{array.shape}".encode() + array.tobytes())
    return total.hexdigest()[:32]
