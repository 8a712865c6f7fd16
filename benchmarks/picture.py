"""Draw the README's picture, docs/picture.png, and that of the guide to fitting."""

import contextlib
import re
from pathlib import Path

import jax
import matplotlib.pyplot as plt

import swa_jax as swa
from benchmarks import common

DOCS = Path(__file__).parent.parent / "docs"


def fitting() -> None:
    """The guide's own code draws it."""
    blocks = re.findall(r"```python\n(.*?)```", (DOCS / "fitting.md").read_text(), re.DOTALL)
    with contextlib.chdir(DOCS):
        exec("\n".join(blocks), {"jax": jax, "jnp": jax.numpy, "swa": swa})


def main() -> None:
    jax.config.update("jax_enable_x64", True)
    figure, (left, middle, right) = plt.subplots(1, 3, figsize=(12.5, 3.7), layout="constrained")
    key = jax.random.key(0)

    plane = swa.problems.get("SF3", 2, shift=True, seed=1)
    swa.plot.landscape(plane, swa.run(key, plane, max_evals=1_000), ax=left)
    left.set_title("Rotated Rastrigin, 2 variables")

    large = swa.problems.get("SF3", 100, shift=True)
    for method in (swa.Adaptive(), swa.Classic()):
        results = swa.sweep(common.keys(20), large, method, max_evals=10_000, history=True)
        swa.plot.convergence(results, optimum=0, label=type(method).__name__, ax=middle)
    middle.set_title("The same in 100 variables, 20 seeds")

    broken = swa.problems.get("ZDT3", shift=True)
    result = swa.run(key, broken, weights=30, max_evals=5_000)
    swa.plot.front(result, reference=broken.front(), ax=right)
    right.set_title("ZDT3 after 5,000 evaluations")
    figure.savefig(DOCS / "picture.png", dpi=100)


if __name__ == "__main__":
    main()
    fitting()
