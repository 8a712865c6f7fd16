"""What does each part of `Adaptive` add? Each row switches one off.

A cell gives the successes and the median evaluations, or for BBOB the share of targets reached.
"""

import argparse
import contextlib
from typing import Any
from unittest import mock

import common
import jax
import numpy as np
import suites
from suites import Case

import swa_jax as swa
from swa_jax._methods.adaptive import jumps, odds, penetration, shares, water_table
from swa_jax._methods.descent import curvature, descent
from swa_jax._numerics.arrays import divide
from swa_jax._run import code


class Arms:
    """Stands in for `shares.deal`, and gives the share of an arm that is off to the others."""

    on = (1, 1, 1)
    deal = staticmethod(shares.deal)

    def __call__(self, before: shares.Shares, evals: jax.Array, *rest: Any) -> shares.Shares:
        dealt = (self.deal(before, evals, *rest).owed - before.owed) * self.on
        return before._replace(owed=before.owed + dealt * divide(evals, dealt.sum()))


ARMS = Arms()


def without_move(move: int) -> dict[tuple[Any, str], Any]:
    others = np.arange(jumps.NUM_MOVES) != move
    return {(odds, name): others * getattr(odds, name) for name in ("FLOORS", "PRIORS")}


ABLATIONS = {
    "nothing": {},
    "rain": {(ARMS, "on"): (1, 0, 1)},
    "cloud": {(ARMS, "on"): (1, 1, 0)},
    "water table": {(water_table, "WORST_FIT"): 0},
    "redraws": without_move(jumps.REDRAW),
    "cooperation": without_move(jumps.COOPERATE),
    "hops": without_move(jumps.HOP),
    "probes": without_move(jumps.PROBE),
    "following the leader": {(penetration, "FOLLOW"): 0},
    "rewarding the arms": {(shares, name): 0 for name in ("BONUS", "FLAT", "RIVAL")},
    "trusting old curvature": {(descent, "TRUSTED_STEPS"): 0},
    "soft axes": {(curvature, "SOFT"): 1e30},
}
CONSTANTS = list(dict.fromkeys(name for changes in ABLATIONS.values() for name in changes))


@jax.jit
def solve(
    key: jax.Array, problem: swa.Problem, values: list[Any], target: float, budget: int
) -> Any:
    """The constants are traced, so that all rows share one compilation."""
    with contextlib.ExitStack() as stack:
        stack.enter_context(mock.patch.object(code, "jitted", lambda function, *_: function))
        stack.enter_context(mock.patch.object(shares, "deal", ARMS))
        for constant, value in zip(CONSTANTS, values, strict=True):
            stack.enter_context(mock.patch.object(*constant, value))
        result = swa.run(key, problem, target=target, max_evals=budget)
    return result.fun, result.num_evals


def attempts(changes: dict[Any, Any], case: Case, seeds: int) -> np.ndarray:
    values = [np.asarray(changes.get(c, getattr(*c)), float) for c in CONSTANTS]
    settings = values, case.target, case.budget
    return np.array([solve(jax.random.key(s), case.make(s), *settings) for s in range(seeds)]).T


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--seeds", type=int, default=10)
    seeds = parser.parse_args().seeds
    jax.config.update("jax_enable_x64", True)
    cases = [suites.paper("SF3", 100), suites.paper("SF4", 10), suites.cluster(13), suites.FITS[2]]
    bbob = suites.bbob()
    common.header("bbobax")
    common.table("Without", *(case.name for case in cases), "BBOB")
    for label, changes in ABLATIONS.items():
        cells = [suites.summary(case, *attempts(changes, case, seeds)) for case in cases]
        values = np.concatenate([attempts(changes, case, seeds)[0] for case in bbob])
        common.row(label, *cells, f"{suites.share_of_targets(values):.3f}")


if __name__ == "__main__":
    main()
