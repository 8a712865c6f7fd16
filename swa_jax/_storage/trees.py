"""A pytree as JSON and named arrays, and back. Reading one imports and unpickles nothing."""

import collections
import re
import sys
import weakref
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax.tree_util import PyTreeDef, default_registry

from swa_jax._checks import is_key, is_traced
from swa_jax._run.minimum import Minimum
from swa_jax._run.result import Multipliers, Status
from swa_jax._run.state import State
from swa_jax._storage import migration, states

Arrays = dict[str, np.ndarray]

_PLAIN = type(None), bool, int, float, str
_SEQUENCES = {"list": list, "tuple": tuple}
_MAPPINGS = {"dict": dict, "OrderedDict": collections.OrderedDict, "Minimum": Minimum}
# A class that was defined inside a function cannot be found by its name.
_seen: weakref.WeakValueDictionary[str, type] = weakref.WeakValueDictionary()


def encode(tree: Any, arrays: Arrays, name: str) -> Any:
    """Describe `tree` in JSON, and add its arrays to `arrays`, with `name` as their prefix."""
    kind = type(tree)
    if kind in _PLAIN:
        return tree
    if kind is Status:
        return {"status": int(tree)}
    if kind.__name__ == "OptimizeResult" and isinstance(tree, dict):  # Loading needs no SciPy.
        return encode(Minimum(tree), arrays, name)
    if isinstance(tree, np.ma.MaskedArray):
        parts = tree.data, np.ma.getmaskarray(tree), np.asarray(_fill_value(tree))
        return {"masked": encode(parts, arrays, name)}
    if isinstance(tree, jax.Array | np.ndarray | np.generic):
        return _encode_array(tree, arrays, name)
    if kind in _SEQUENCES.values():
        return {kind.__name__: [encode(item, arrays, f"{name}.{i}") for i, item in enumerate(tree)]}
    if kind in _MAPPINGS.values():
        pairs = [
            [encode(each, arrays, f"{name}.{pair[0]}") for each in pair] for pair in tree.items()
        ]
        return {kind.__name__: pairs}

    if kind is State:
        return {"state": encode(states.stored(tree), arrays, name)}
    if kind is Multipliers:
        fields = [
            [key, encode(item, arrays, f"{name}.{key}")] for key, item in tree._asdict().items()
        ]
        return {"record": "multipliers", "fields": fields}

    children, structure = jax.tree.flatten_with_path(tree, is_leaf=lambda node: node is not tree)
    if (node := structure.node_data()) is None:
        raise TypeError(
            f"{name} holds a {kind.__name__}, which cannot be stored without pickle. Store "
            "results, states and arrays, in dicts, lists, or pytrees whose static fields are plain."
        )
    labels = [jax.tree_util.keystr(path, simple=True) for path, _ in children]
    _seen[_name(kind)] = kind
    return {
        "class": _name(kind),
        "static": encode(node[1], arrays, f"{name}.static"),
        "fields": [
            [label, encode(child, arrays, f"{name}.{label}")]
            for label, (_, child) in zip(labels, children, strict=True)
        ],
    }


def decode(node: Any, arrays: Arrays, version: int) -> Any:
    def inner(node: Any) -> Any:
        return decode(node, arrays, version)

    if not isinstance(node, dict):
        return node
    if "array" in node:
        return _decode_array(node, arrays[node["array"]])
    if "status" in node:
        return Status(node["status"])
    if "state" in node:
        parts = inner(node["state"])
        return states.restored(migration.of_format_3(parts) if version == 3 else parts)
    if "masked" in node:
        data, mask, fill_value = inner(node["masked"])
        return np.ma.masked_array(data, mask, fill_value=fill_value)
    if "fields" not in node:
        ((kind, items),) = node.items()
        if kind in _SEQUENCES:
            return _SEQUENCES[kind](map(inner, items))
        return _MAPPINGS[kind](map(inner, pair) for pair in items)
    fields = [(label, inner(child)) for label, child in node["fields"]]
    if node.get("record") == "multipliers":
        return Multipliers(**dict(fields))
    if "record" in node:  # A part of a state of format 2.
        return _plain_fields(fields)
    if node["class"] == "swa_jax:State":
        return migration.state(dict(fields), inner(node["static"]), version)
    if node["class"] == "swa_jax:Result":
        fields = migration.result(fields, version)
    return _instance(node["class"], inner(node["static"]), fields)


def _name(kind: type) -> str:
    """Return the public name where there is one, so that a file outlives a move between modules."""
    public = getattr(sys.modules["swa_jax"], kind.__name__, None) is kind
    return f"{'swa_jax' if public else kind.__module__}:{kind.__qualname__}"


def _instance(full_name: str, static: Any, fields: list[tuple[str, Any]]) -> Any:
    module, _, name = full_name.partition(":")
    labels, children = [label for label, _ in fields], [child for _, child in fields]
    kind: Any = sys.modules.get(module)
    for part in name.split("."):
        kind = getattr(kind, "__dict__", {}).get(part)
    kind = kind if isinstance(kind, type) else _seen.get(full_name)

    if kind is not None:
        try:
            leaves = [jax.tree.structure(0)] * len(children)
            built = PyTreeDef.from_node_data_and_children(default_registry, (kind, static), leaves)
            tree = built.unflatten(children)
            found = jax.tree.leaves_with_path(tree, is_leaf=lambda each: each is not tree)
            if [jax.tree_util.keystr(path, simple=True) for path, _ in found] == labels:
                return tree
        except (TypeError, ValueError, RuntimeError):
            pass
    # The class is not defined here, or not as it was. Its fields are still worth having.
    return _plain_fields(fields)


def _plain_fields(fields: list[tuple[str, Any]]) -> Any:
    labels, children = [label for label, _ in fields], [child for _, child in fields]
    return collections.namedtuple("Fields", labels, rename=True)(*children)  # pyright: ignore[reportArgumentType]


def _fill_value(array: np.ma.MaskedArray) -> Any:
    return np.ma.default_fill_value(array) if array is np.ma.masked else array.fill_value


def _encode_array(array: Any, arrays: Arrays, name: str) -> dict[str, Any]:
    if is_traced(array):
        raise TypeError("A traced value cannot be stored. Call save outside jit, vmap and grad.")
    name = re.sub(r"[^\w.]", "_", name)
    while name in arrays:
        name += "_"
    node = {"array": name, "jax": isinstance(array, jax.Array)}
    if is_key(array):
        node["key"], array = str(jax.random.key_impl(array)), jax.random.key_data(array)
    array = np.asarray(array)
    if array.dtype.hasobject:
        raise TypeError(f"{name} is an array of objects, which cannot be stored without pickle.")
    if array.dtype.isbuiltin == 2:  # bfloat16 and its kin, for which .npy has no name.
        node["dtype"], array = array.dtype.name, array.view(f"u{array.itemsize}")
    arrays[name] = array
    return node


def _decode_array(node: dict[str, Any], array: np.ndarray) -> Any:
    if "key" in node:
        return jax.random.wrap_key_data(jnp.asarray(array), impl=node["key"])
    if "dtype" in node:
        array = array.view(jnp.dtype(node["dtype"]))
    # With x64 off, JAX would round a float64 array, so that stays in NumPy.
    whole = node["jax"] and jax.dtypes.canonicalize_dtype(array.dtype) == array.dtype
    return jnp.asarray(array) if whole else array[()]
