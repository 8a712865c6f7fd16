"""A sample of every benchmark of quality, beside a stored baseline.

`python -m benchmarks.scorecard` runs all of it. Further words keep only the rows whose family or
name holds one of them. Tune with `--half tuning`, and look at the other half only afterwards.

A cell gives the mean over the seeds and their standard deviation. For evaluations and regrets those
are geometric, so the second is a factor. The last column gives the change in standard errors of the
difference, with a positive sign if it is for the better. Within 2 or so, a change is noise.
"""

import argparse
import json
import multiprocessing
import os
import time
from concurrent.futures import ProcessPoolExecutor
from pathlib import Path
from typing import NamedTuple

import jax
import numpy as np

from benchmarks import common
from benchmarks.quality import samples

BASELINE = Path(__file__).with_name("scorecard.json")
COSTS = "evaluations", "regret"  # Less is better, and they are averaged by their logarithms.
HALVES = {"tuning": [False], "held": [True], "both": [False, True]}

jax.config.update("jax_enable_x64", True)


class Summary(NamedTuple):
    mean: float
    deviation: float
    seeds: int

    @staticmethod
    def of(measure: str, values: np.ndarray) -> "Summary":
        values = np.log(values) if measure in COSTS else values
        return Summary(round(values.mean(), 5), round(values.std(ddof=1), 5), len(values))

    def cell(self, measure: str) -> str:
        if measure in COSTS:
            return f"{np.exp(self.mean):.5g} x {np.exp(self.deviation):.2f}"
        return f"{self.mean:.3f} ± {self.deviation:.3f}"


def change(measure: str, old: Summary, new: Summary) -> float:
    """Return the gain in standard errors, as in Welch's test."""
    gain = (new.mean - old.mean) * (-1 if measure in COSTS else 1)
    error = np.sqrt(sum(each.deviation**2 / each.seeds for each in (old, new)))
    return gain / max(error, 1e-4)


def measured(family: str, words: list[str], half: str) -> list[tuple[str, bool, str, Summary]]:
    """Return the name, the half, the measure and the summary of each chosen row of a family."""
    rows = []
    for name, held_back, measure in samples.FAMILIES[family]():
        label = f"{family}: {name}"
        if held_back in HALVES[half] and any(word in label for word in words):
            for kind, values in measure().items():
                rows.append((label, held_back, kind, Summary.of(kind, np.asarray(values, float))))
    return rows


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("words", nargs="*", default=[""], help="parts of the rows' names")
    parser.add_argument("--half", choices=HALVES, default="both")
    parser.add_argument("--processes", type=int, default=2)
    parser.add_argument("--store", metavar="COMMIT", help="make these rows the baseline")
    given, start = parser.parse_args(), time.perf_counter()
    baseline = json.loads(BASELINE.read_text())
    common.header()
    common.table("Problem", "Half", "Measure", baseline["commit"], "Now", "Change")
    os.environ["OPENBLAS_NUM_THREADS"] = "1"
    # A family has a process of its own, since all their code would not fit in one.
    context = multiprocessing.get_context("spawn")
    with ProcessPoolExecutor(given.processes, context, max_tasks_per_child=1) as pool:
        named = [family for family in samples.FAMILIES if family in given.words]
        families = named if len(named) == len(given.words) else samples.FAMILIES
        jobs = [pool.submit(measured, family, given.words, given.half) for family in families]
        for label, held_back, measure, new in (row for job in jobs for row in job.result()):
            stored = baseline["rows"].get(f"{label}, {measure}")
            old = Summary(*stored) if stored else new
            cells = old.cell(measure) if stored else "", new.cell(measure)
            half = "held" if held_back else "tuning"
            common.row(label, half, measure, *cells, f"{change(measure, old, new):+.1f}")
            if given.store:
                baseline["commit"], baseline["rows"][f"{label}, {measure}"] = given.store, new
                BASELINE.write_text(json.dumps(baseline).replace("], ", "],\n") + "\n")
    print(f"\nThat took {(time.perf_counter() - start) / 60:.1f} minutes.")


if __name__ == "__main__":
    main()
