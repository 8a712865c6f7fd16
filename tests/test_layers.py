"""Imports point one way."""

import re
from pathlib import Path

import swa_jax

ROOT = Path(swa_jax.__file__).parent
LAYERS = [
    "_checks",
    "_machine",
    "_xla",
    "_linalg",
    "_core",
    "_descent",
    "_models",
    "_search",
    "_fronts",
    "_noisy",
    "_classic",
    "_problem",
    "_derivatives",
    "_run",
    "_driver",
    "_host",
    "_storage",
    "_api",
]


def test_a_layer_imports_only_those_below_it():
    for height, layer in enumerate(LAYERS):
        for file in (ROOT / layer).rglob("*.py"):
            imported = set(re.findall(r"^from swa_jax\.?(\w*)", file.read_text(), re.MULTILINE))
            assert imported <= set(LAYERS[: height + 1]), file
