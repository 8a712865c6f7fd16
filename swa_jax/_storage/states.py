"""A state as it is stored: a portable part, and a private one that only a like release can use."""

import hashlib
from typing import Any

import jax
import numpy as np

from swa_jax._run.state import State
from swa_jax._storage import portable

# Raise this when an array of a search changes its meaning, but keeps its name, shape and dtype.
REVISION = 3


def stored(state: State) -> dict[str, Any]:
    """Return a state, or a batch of them, as a tree of dicts, lists and arrays."""
    private = {"fingerprint": _fingerprint(state), "arrays": jax.tree.leaves(state)}
    return {"portable": portable.of(state), "private": private}


def restored(parts: dict[str, Any]) -> State:
    """Return the very same state if this release lays it out alike, and else a rebuilt one."""
    part, private = parts["portable"], parts["private"]
    template = portable.template(part)
    if private["fingerprint"] != _fingerprint(template):
        return portable.rebuilt(part)
    return jax.tree.structure(template).unflatten(private["arrays"])


def _fingerprint(state: State) -> str:
    """Return a digest of the names, shapes and dtypes of its arrays."""
    layout = [
        (jax.tree_util.keystr(path), leaf.shape, np.dtype(leaf.dtype).name)
        for path, leaf in jax.tree.leaves_with_path(state)
    ]
    text = repr((REVISION, layout))
    return hashlib.sha256(text.encode()).hexdigest()[:32]
