"""The `swa-jax` command: solve a bundled problem, or a user's own, for several seeds."""

import argparse
import contextlib
import importlib
import importlib.util
import inspect
import json
import math
import os
import re
import sys
import time
from collections.abc import Iterator, Sequence
from pathlib import Path
from types import ModuleType
from typing import Any

import jax
import numpy as np

from swa_jax import metrics, plot, problems
from swa_jax._api.sweep.batches import Batches, line_up
from swa_jax._api.sweep.driver import solve_all
from swa_jax._api.sweep.runs import Runs, check_runs
from swa_jax._api.sweep.sizes import choose_size
from swa_jax._checks import whole_number
from swa_jax._classic.method import Classic
from swa_jax._classic.steepest_descent import SteepestDescent
from swa_jax._driver import code
from swa_jax._driver.display import Bar
from swa_jax._driver.solve import FUSED_BUDGET, solve
from swa_jax._driver.stopping import Watch
from swa_jax._problem.problem import Problem
from swa_jax._run.result import Result, spread
from swa_jax._search.adaptive import Adaptive
from swa_jax._search.streams import Streams
from swa_jax.problems import Benchmark

METHODS = {
    "adaptive": Adaptive,
    "streams": Streams,
    "classic": Classic,
    "steepest-descent": SteepestDescent,
}
EARLY_END = 10_000  # The evaluations expected of a run that may stop early.
STDOUT, STDERR = 1, 2  # Their file descriptors.


def main(argv: Sequence[str] | None = None) -> None:
    parser = _parser()
    options = parser.parse_args(_with_negatives_joined(sys.argv[1:] if argv is None else argv))
    if options.list or options.problem == "list":
        return _list()
    if options.problem is None:
        parser.error("Name a problem, such as SF3 or module:name. --list shows the bundled ones.")
    # The funnels of SF2 and SF4 are too shallow for float32. A user's problem sets its own type.
    with contextlib.nullcontext() if ":" in options.problem else jax.enable_x64():
        try:
            _solve(options)
        except (ValueError, TypeError, ImportError, OSError) as error:
            parser.error(str(error))
        except KeyboardInterrupt:
            print("Interrupted.", file=sys.stderr, flush=True)
            os._exit(130)  # A normal exit would wait for the batch that is running.


def _parser() -> argparse.ArgumentParser:
    parser = argparse.ArgumentParser(
        prog="swa-jax",
        description="Search for a global minimum or a Pareto front, with several seeds.",
        epilog="Example: swa-jax SF3 --dim 100 --target 1e-8. The exit status is 1 if no run "
        "succeeds, and 2 after a mistake in the input.",
    )
    add = parser.add_argument
    add(
        "problem",
        nargs="?",
        help="a bundled problem, which is shifted and solved in float64; or module:name for a "
        "Problem of your own, or a function that returns one",
    )
    add("--list", action="store_true", help="list the bundled problems")
    add("--dim", type=int, help="number of variables of a bundled problem")
    add(
        "--method",
        type=str.lower,
        choices=METHODS,
        help="(default: streams for a short run, and else adaptive)",
    )
    add("--seeds", type=int, default=8, help="number of runs (default: 8)")
    add("--max-evals", "--budget", type=float, help="budget of each run")
    add("--target", type=float, help="stop a run at a value this low")
    add("--patience", type=float, help="stop a run after so many evaluations without a gain")
    add("--confirmations", type=int, help="stop a run once so many descents agree on its minimum")
    add("--max-seconds", type=float, help="time for all runs together, which share it evenly")
    add("--json", action="store_true", help="print every run's result as JSON")
    add("--plot", type=Path, metavar="FILE", help="draw the convergence, or the first run's front")
    return parser


def _with_negatives_joined(words: Sequence[str]) -> list[str]:
    """Turn `--target -1e-3` into `--target=-1e-3`, since argparse takes -1e-3 for an option."""
    joined: list[str] = []
    for word in words:
        if joined and re.fullmatch(r"--[\w-]+", joined[-1]) and re.match(r"-([\d.]|inf)", word):
            joined[-1] += f"={word}"
        else:
            joined.append(word)
    return joined


def _list() -> None:
    rows = [(p.name, p.num_objectives, p.lower.size) for p in map(problems.get, problems.names())]
    print(
        "\n".join(
            "{:8}{:<12}{}".format(*row) for row in [("name", "objectives", "variables"), *rows]
        )
    )


def _find(name: str, dim: int | None) -> Problem:
    if ":" not in name:
        return problems.get(name, dim, shift=True)
    if dim is not None:
        raise ValueError("--dim is for bundled problems. Your own has the size of its bounds.")
    module, _, attribute = name.rpartition(":")
    sys.path.insert(0, os.getcwd())  # As `python -m` does.
    load = _from_file if module.endswith(".py") else importlib.import_module
    found = getattr(load(module), attribute, None)
    if _takes_no_arguments(found):
        found = found()  # pyright: ignore[reportOptionalCall]
    if not isinstance(found, Problem):
        raise ValueError(
            f"{name} is {'missing' if found is None else f'a {type(found).__name__}'}. It must be "
            "a swa_jax.Problem(fun, lower, upper), or a function of no arguments that returns one."
        )
    return found


def _from_file(name: str) -> ModuleType:
    """Run this very file as a module, whatever other modules have its name."""
    path = Path(name).resolve()
    if not path.is_file():
        raise FileNotFoundError(f"There is no file {path}. Check the path before the colon.")
    sys.path.insert(0, str(path.parent))  # For its own imports, as `python file.py` does.
    spec = importlib.util.spec_from_file_location(Path(name).stem, path)
    assert spec is not None and spec.loader is not None
    module = importlib.util.module_from_spec(spec)
    sys.modules.setdefault(spec.name, module)  # Dataclasses and pickle look for it there.
    spec.loader.exec_module(module)
    return module


@contextlib.contextmanager
def _output_to_stderr() -> Iterator[None]:
    """Divert what is printed, by Python and by any program that it starts."""
    sys.stdout.flush()
    stdout = os.dup(STDOUT)
    os.dup2(STDERR, STDOUT)
    try:
        with contextlib.redirect_stdout(sys.stderr):
            yield
            jax.effects_barrier()  # `jax.debug.print` may lag behind.
    finally:
        os.dup2(stdout, STDOUT)
        os.close(stdout)


def _takes_no_arguments(function: Any) -> bool:
    try:
        inspect.signature(function).bind()
    except (TypeError, ValueError):
        return False
    return True


def _solve(options: argparse.Namespace) -> None:
    if options.plot:
        _check_picture(options.plot)
    # What the user's code prints would spoil the JSON.
    with _output_to_stderr() if options.json else contextlib.nullcontext():
        problem = _find(options.problem, options.dim)
        results, facts, times = _search(problem, options)
    scores = _scores(problem, results)
    if options.json:
        fields = {f: value for f in _FIELDS if (value := getattr(results, f)) is not None}
        print(json.dumps(_plain(facts | times | scores | fields), allow_nan=False))
    else:
        _summarise(results, scores, **times)
    if options.plot:
        _draw(problem, results, _title(options.problem), options.plot)
    if not results.success.any():
        sys.exit(1)


def _title(name: str) -> str:
    return name if ":" in name else f"{name.upper()}, shifted"


def _search(
    problem: Problem, options: argparse.Namespace
) -> tuple[Result, dict[str, Any], dict[str, float]]:
    """Return the results of all seeds, the facts of what was run, and the times that it took."""
    keys = jax.random.split(jax.random.key(0), whole_number("--seeds", options.seeds, least=1))
    limits = {
        "max_evals": options.max_evals,
        "target": options.target,
        "patience": options.patience,
        "confirmations": options.confirmations,
    }
    method = options.method and METHODS[options.method]()
    runs = check_runs(keys, problem, method, history=bool(options.plot), **limits)
    size, name = runs.first.objective.size, options.problem
    if not options.json:
        print(f"{_title(name)}, {size} variables, {len(keys)} seeds", flush=True)

    watch, before = Watch(max_seconds=options.max_seconds), code.compiling.seconds()
    budget = int(runs.first.options.max_evals)
    if runs.first.options.may_stop_early:
        budget = min(budget, EARLY_END)
    if watch.needs_python or runs.count * budget <= FUSED_BUDGET:
        results = _in_turn(runs, watch)
    else:
        results = _in_batches(runs)
    compiling = code.compiling.seconds() - before
    times = {"seconds": time.perf_counter() - watch.start - compiling, "compile_seconds": compiling}
    described = runs.first.method.describe()
    used = next(label for label, kind in METHODS.items() if described.startswith(kind.__name__))
    return results, {"problem": name, "method": used, "dim": size, "seeds": len(keys)}, times


def _in_turn(runs: Runs, clock: Watch) -> Result:
    results = []
    with contextlib.closing(Bar("run")) as bar:
        for words in runs.stacked.words:
            if sys.stderr.isatty():
                bar.report(len(results), runs.count)
            share = max(clock.deadline - time.perf_counter(), 0) / (runs.count - len(results))
            results.append(solve(words, *runs.first[1:], Watch(max_seconds=share), fuse=False))
    return jax.tree.map(lambda *leaves: np.stack(leaves), *results)


def _in_batches(runs: Runs) -> Result:
    mesh = line_up(None)
    with code.compiling():
        Batches.of(runs, mesh, choose_size(runs, mesh, None)).compile()
    return solve_all(runs, mesh, None, None, progress=sys.stderr.isatty())


_FIELDS = (
    "message",
    "success",
    "converged",
    "status",
    "num_evals",
    "fun",
    "x",
    "x_error",
    "covariance",
    "fun_error",
    "confirmations",
)
_LABELS = {"error": "error", "igd": "IGD of rows", "archive_igd": "IGD of archive"}


def _scores(problem: Problem, results: Result) -> dict[str, Any]:
    """Return how far each run is from the answer, where that is known."""
    if not isinstance(problem, Benchmark):
        return {}
    if problem.num_objectives == 1:
        return {"error": results.fun - np.asarray(problem.f_opt)}
    front, sets = problem.front(), {"igd": results.fun, "archive_igd": results.archive.fun}
    return {name: [float(metrics.igd(front, f)) for f in runs] for name, runs in sets.items()}


def _summarise(results: Result, scores: Any, seconds: float, compile_seconds: float) -> None:
    rows = {_LABELS[name]: values for name, values in scores.items()}
    if not rows and results.weights is None:
        rows = {"value": results.fun}
    elif not rows:
        rows = {f"lowest f{j + 1}": f.min(axis=0) for j, f in enumerate(results.fun.T)}
    for label, values in rows.items():
        print("{:16}best {:.6g}, median {:.6g}, worst {:.6g}".format(label, *spread(values)))
    print(f"{'evaluations':16}median {np.median(results.num_evals):,.0f}")
    print(f"{'time':16}{seconds:.2f} s, after {compile_seconds:.1f} s to compile")
    print(results.message)


def _plain(value: Any) -> Any:
    """Return the value for JSON, which has no NaN or infinity: those become null."""
    if isinstance(value, np.ndarray):
        return _plain(value.tolist())
    if isinstance(value, dict):
        return {str(key): _plain(item) for key, item in value.items()}
    if isinstance(value, list | tuple):
        return [_plain(item) for item in value]
    if isinstance(value, float):
        return value if math.isfinite(value) else None
    return value if isinstance(value, str | int | None) else _plain(jax.tree.leaves(value))


def _check_picture(path: Path) -> None:
    """Check that a picture can be saved, before the search, whose results would otherwise be
    wasted.
    """
    if importlib.util.find_spec("matplotlib") is None:
        raise ImportError("--plot needs matplotlib. Install it, or swa-jax's plot extra.")
    if path.suffix.lower() not in (".png", ".pdf", ".svg", ".jpg") or not os.access(
        path.parent, os.W_OK
    ):
        raise ValueError(
            f"--plot cannot write {path}. Name a .png, .jpg, .pdf or .svg in a writable folder."
        )


def _draw(problem: Problem, results: Result, title: str, path: Path) -> None:
    known = isinstance(problem, Benchmark)
    if results.weights is None:
        ax = plot.convergence(results, optimum=problem.f_opt if known else None)
    else:
        first = jax.tree.map(lambda leaf: leaf[0], results)
        ax = plot.front(first, reference=problem.front() if known else None)
    ax.set_title(title)
    ax.figure.savefig(path, dpi=150)
