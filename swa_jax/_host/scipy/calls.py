"""A run of `minimize` whose objective is called from Python."""

import dataclasses
import math
import time
from typing import Any

import numpy as np
from jax import Array

from swa_jax._checks import warn
from swa_jax._core.task import Batch
from swa_jax._driver.lone import LoneRun
from swa_jax._driver.resuming import host_device
from swa_jax._driver.solve import in_steps
from swa_jax._driver.stopping import Watch
from swa_jax._host import central, noise_line
from swa_jax._host.differences import Differences
from swa_jax._host.questions import Questions
from swa_jax._host.scipy.plain import PlainObjective
from swa_jax._problem.objective import Objective
from swa_jax._run.options import Options
from swa_jax._run.result import Result, Status
from swa_jax._search.protocol import Method

# Noise that is less than this share of the values' usual height leaves the answer a success.
SLIGHT = 1e-2
SAMPLED = 1_000  # Batches, of which that height is a high quantile.
NOISY = (
    "fun gave {:.8g} at the best point, and then {:.8g} at the same point. If it is random, the "
    "search has only found its luckiest draw: pass noisy=True to minimise its mean."
)
FROZEN = (
    "noisy=True, but fun gave the same value whenever it was called again at a point, so this is "
    "the minimum of one draw and not of a mean. Does fun seed its generator in each call, or draw "
    "from NumPy under jax.jit? Make each call a fresh draw. If the noise is a rare event, raise "
    "max_evals, and if there is none, leave noisy out."
)


class Calls:
    """It evaluates the batches of one run, and then checks the answer."""

    def __init__(
        self,
        words: Array,
        plain: PlainObjective,
        outside: Objective,
        method: Method,
        options: Options,
    ) -> None:
        self._plain, self._outside, self._budget = plain, outside, int(options.max_evals)
        self._differences = outside.price > 1
        # So many calls are held back for the check of the answer.
        spare, held = 0, int(not outside.signature.noisy)
        if self._differences and outside.signature.residuals:
            held = central.cost(outside)
        held *= self._budget >= held + 3 * outside.price
        if self._differences:
            spare = noise_line.share_of(self._budget - held, outside.price)
        # Constraints that are differenced alone cost no evaluations.
        allowed = spare if self._differences else noise_line.share_of(self._budget, 1)
        self._known = Differences.new(outside, self._budget, allowed)
        self._target, self._suspect = float(options.target), self._differences
        self._start: Any = None  # The first point and its values,
        self._at_start = self._differences  # which serve again until the first batch is told.
        self._lowest: Any = None  # The least value of any call, its point, and any gradient.
        self._heights: list[float] = []  # The greatest value of each of the first batches.
        self._repeated = False  # Some point has had several samples,
        self._varied = False  # and they have differed.
        options = dataclasses.replace(options, max_evals=np.int32(self._budget - held - spare))
        device = host_device("minimize", words, outside, method)
        self._stepper = LoneRun.begin(words, outside, method, options, device)
        self._stepper.evaluate = self._evaluate
        self.note = ""  # For the result's message.

    def knows(self, x: np.ndarray, values: np.ndarray) -> None:
        """Take the values of a call at the start that has been made already."""
        self._start = x, values

    def run(self, watch: Watch) -> Result:
        result = in_steps(self._stepper, self._outside, watch)
        if self._outside.signature.noisy:
            return self._unless_frozen(result)
        if result.status == Status.STOPPED:
            late = time.perf_counter() >= watch.deadline
            return self.screened(self._with_lowest(result) if late else result)
        best, objective, plain = self._stepper.progress.best, self._outside, self._plain
        evals = plain.calls - int(self._known.spent)
        if self._fits_by_differences and central.is_due(self._known, best, evals, objective):
            check = central.Check(self._known, best, objective, plain.eps)
            again = self._values(check.asked.points())[0]
            self._known = check.conclude(self._stepper, again)
            result = self._stepper.result(objective)
        elif self._suspect and plain.calls < self._budget and np.isfinite(result.fun):
            again = self._values(np.asarray(result.x)[None])[0]
        else:
            return self.screened(result)
        return self._unless_lucky(self.screened(result), self._value(again)[0])

    @property
    def _fits_by_differences(self) -> bool:
        return self._differences and self._outside.signature.residuals

    def screened(self, result: Result) -> Result:
        """Return it without a covariance that has not passed its check."""
        if not self._fits_by_differences:
            return result
        return central.screened(result, self._known, self._outside)

    def _evaluate(self, batch: Batch, gradients: bool) -> tuple[np.ndarray, np.ndarray] | None:
        outside, plain, best = self._outside, self._plain, None
        alone = gradients and not self._differences and plain.constraints is not None
        if gradients and (self._differences or alone):
            best = self._stepper.best_x
            self._measure_noise(best)
        known = self._known if gradients and self._differences else None
        questions = Questions(batch, outside, known, best, plain.eps)
        if not len(questions.points):
            return questions.answers(np.zeros(0), None)
        if batch.samples is None:
            fun, grad = self._values(questions.points, gradients)
        elif (means := self._means(questions.points, batch, gradients)) is None:
            return None
        else:
            fun, grad = means
        if alone:
            grad = np.hstack([grad, self._slopes_of_constraints(batch, best)])
        column = slice(None) if outside.signature.values else 0
        sloped = gradients and not self._differences
        answers = questions.answers(fun[:, column], grad[:, column] if sloped else None)
        self._known, self._at_start = questions.known or self._known, False
        return answers

    def _values(self, points: np.ndarray, sloped: bool = False) -> tuple[np.ndarray, Any]:
        """Return a row for each point, and its gradients. Once the time is up, they are NaN."""
        start = self._start
        reused = bool(self._at_start and start and np.array_equal(points[0], start[0]))
        fun, grad = self._plain(points[reused:], sloped)
        fun = np.concatenate([start[1], *fun] if reused else fun or [start[1][:0]])
        missing = [(0, len(points) - len(fun)), (0, 0), (0, 0)]
        fun = np.pad(fun, missing[:2], constant_values=np.nan) if missing[0][1] else fun
        self._start = start or (points[0], fun[:1])
        if self._differences or not sloped:
            grad = None
        elif grad:
            grad = np.pad(np.concatenate(grad), missing, constant_values=np.nan)
        else:
            rows = fun.shape[1] - self._outside.signature.kinds.total
            grad = np.full((len(points), rows, points.shape[1]), np.nan)
        self._observe(points, self._value(fun), grad)
        return fun, grad

    def _means(self, points: np.ndarray, batch: Batch, sloped: bool) -> tuple[Any, Any] | None:
        """Return the same for means of fresh samples, or None if the time ran out among them."""
        counts, before = np.asarray(batch.samples)[np.asarray(batch.wanted)], self._plain.calls
        fun, grad = self._values(np.repeat(points, counts, axis=0), sloped)
        if self._plain.calls - before < counts.sum():
            return None
        parts = np.cumsum(counts)[:-1]
        for samples in np.split(fun[:, 0], parts):
            finite = samples[np.isfinite(samples)]
            self._repeated |= len(finite) > 1
            self._varied |= bool(np.any(finite != finite[:1]))
        # Measured from the first, equal samples have an exact mean.
        with np.errstate(invalid="ignore"):
            fun = np.stack([a[0] + np.mean(a - a[0], axis=0) for a in np.split(fun, parts)])
        if grad is None:
            return fun, None
        return fun, np.stack([each.mean(axis=0) for each in np.split(grad, parts)])

    def _value(self, fun: np.ndarray) -> np.ndarray:
        """Return the objective of each row."""
        if not self._outside.signature.residuals:
            return fun[:, 0]
        r, loss = fun[:, : fun.shape[1] - self._outside.signature.kinds.total], self._outside.loss
        with np.errstate(all="ignore"):
            return np.sum((loss.of(r).residuals if loss else r) ** 2, axis=1)

    def _observe(self, points: np.ndarray, values: np.ndarray, grad: Any) -> None:
        """Keep the lowest call. A jump from it that no slope explains is a sign of noise."""
        low = np.argmin(np.where(np.isfinite(values), values, np.inf))
        value, x = values[low], points[low]
        if not np.isfinite(value):
            return
        if len(self._heights) < SAMPLED:
            self._heights.append(values[np.isfinite(values)].max())
        slope = np.nan if grad is None else np.abs(grad[low]).max(axis=0)
        if self._lowest is not None and not self._suspect and not self._outside.signature.residuals:
            lowest, place, steepness = self._lowest
            apart = np.abs(x - place)
            jump = abs(value - lowest) - 10 * np.sum(apart * (slope + steepness))
            close = np.all(apart <= 1e-4 * self._outside.bounds.around(x).width)
            self._suspect = bool(close and jump > 0 and jump > self._blur(lowest))
        if self._lowest is None or value < self._lowest[0]:
            self._lowest = value, x, slope

    def _height(self, value: float) -> float:
        """Return how far the search's larger values lie above this one."""
        return float(np.quantile(self._heights, 0.9, method="lower")) - value

    def _blur(self, value: float) -> float:
        """Return by how much the order of a sum may change a value, even one that cancels to 0."""
        eps = self._plain.eps
        return max(eps**0.5, 1e-6) * abs(value) + eps**0.75 * max(self._height(value), 0)

    def _measure_noise(self, x: np.ndarray) -> None:
        outside, plain = self._outside, self._plain
        while noise_line.is_due(self._known, x, plain.calls, outside):
            points = outside.outward(noise_line.points(self._known, x, outside))
            if self._differences:
                values = self._values(points)[0]
            else:
                assert plain.constraints is not None
                values = np.pad(
                    plain.constraints.at_each(points, plain.vectorized), [(0, 0), (1, 0)]
                )
            given = x, values, plain.calls, outside, plain.eps
            self._known = noise_line.measured(self._known, *given)

    def _slopes_of_constraints(self, batch: Batch, best: Any) -> np.ndarray:
        outside, plain = self._outside, self._plain
        assert plain.constraints is not None
        x = np.asarray(batch.x)[np.asarray(batch.wanted)]
        moved = self._known.probes(x, best, outside, plain.eps)
        pairs = zip(outside.outward(x), outside.outward(moved), strict=True)
        return np.array([plain.constraints.jacobian(*pair, plain.vectorized) for pair in pairs])

    def _with_lowest(self, result: Result) -> Result:
        """Return the result with the lowest point of any call.

        A call that served only a difference has been paid for too.
        """
        value, x, _ = self._lowest or (math.inf, None, None)
        if self._plain.constraints is not None or not value < float(result.fun):
            return result
        return dataclasses.replace(result, x=x, fun=value)

    def _unless_frozen(self, result: Result) -> Result:
        """Return it as a failure, if the whole of a noisy run has seen no noise."""
        if self._varied or not self._repeated or result.status == Status.STOPPED:
            return result
        self.note = FROZEN
        warn(self.note)
        return dataclasses.replace(result, success=False)

    def _unless_lucky(self, result: Result, fresh: float) -> Result:
        """Return it with the `fresh` value of its point, if that shows the first to be a draw."""
        first = float(result.fun)
        if not np.isfinite(fresh) or abs(fresh - first) <= self._blur(first):
            return result
        self.note = NOISY.format(first, fresh)
        warn(self.note)
        slight = abs(fresh - first) < SLIGHT * self._height(fresh)
        success = (
            bool(result.success) and slight and (fresh <= self._target or self._target == -math.inf)
        )
        return dataclasses.replace(result, fun=fresh, success=success)
