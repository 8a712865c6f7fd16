"""Imports point one way."""

import re
from pathlib import Path

import swa_jax

ROOT = Path(swa_jax.__file__).parent
LAYERS = [
    "_checks",
    "_xla",
    "_numerics",
    "_methods",
    "_search",
    "_adaptive",
    "_problem",
    "_derivatives",
    "_run",
    "_driver",
    "_api",
    "_storage",
]


def test_a_layer_imports_only_those_below_it():
    for height, layer in enumerate(LAYERS):
        for file in (ROOT / layer).rglob("*.py"):
            imported = set(re.findall(r"^from swa_jax\.?(\w*)", file.read_text(), re.MULTILINE))
            assert imported <= set(LAYERS[: height + 1]), file
