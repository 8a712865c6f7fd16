"""Does the printed algorithm reach the paper's Tables 1 and 2?

The setting is the paper's own: centred problems, its budgets, 20 seeds. Cells are best / mean.
"""

from typing import Any

import jax
import numpy as np

import swa_jax as swa
from benchmarks import common
from benchmarks.problems.published import ROWS, TABLE_1, TABLE_2

METHODS = swa.Classic(polish=False), swa.SteepestDescent(polish=False)


def solve(problem: swa.Problem, method: Any, **options: Any) -> swa.Result:
    return jax.vmap(lambda key: swa.run(key, problem, method, **options))(common.keys(20))


def cell(values: Any) -> str:
    return f"{np.min(values):.3g} / {np.mean(values):.3g}"


def main() -> None:
    jax.config.update("jax_enable_x64", True)
    common.header()
    columns = "n", "Budget", "Classic", "SWA, quoted", "SteepestDescent", "SDM, quoted"

    common.table("Value", *columns)
    for (name, n), quoted in TABLE_1.items():
        problem = swa.problems.get(name, n)
        classic, sdm = (cell(solve(problem, m, max_evals=quoted.budget).fun) for m in METHODS)
        common.row(name, n, quoted.budget, classic, 0, sdm, quoted.sdm)

    common.table("IGD", *columns)
    for (name, n), quoted in TABLE_2.items():
        problem = swa.problems.get(name, n)
        options = {"max_evals": quoted.budget, "weights": ROWS[problem.num_objectives]}
        classic, sdm = (
            cell([swa.metrics.igd(problem.front(), f) for f in solve(problem, m, **options).fun])
            for m in METHODS
        )
        common.row(name, n, quoted.budget, classic, quoted.swa, sdm, quoted.sdm)


if __name__ == "__main__":
    main()
