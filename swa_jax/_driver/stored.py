"""The parts of a run as compiled programs that Python calls, from the disk if they are there."""

import functools
from collections.abc import Callable
from typing import Any

import jax
import numpy as np

from swa_jax._core.task import Task
from swa_jax._driver import code, parts
from swa_jax._driver.buffers import Buffers, Layout
from swa_jax._driver.parts import Parts
from swa_jax._driver.routines import Recipe, Routines, put_on, routines_for, shapes_of
from swa_jax._driver.runs import RunAxis
from swa_jax._run.result import Result
from swa_jax._search.protocol import Method
from swa_jax._xla.compiler import Effort, suits_haste


class Stored:
    """The programs for one batch of runs. `prepare` must come before any but `begin`."""

    layout: Layout

    def __init__(self, runs: RunAxis, task: Task, method: Method, device: Any) -> None:
        """The `task` and the `method` are those of one of the runs."""
        self.runs, self.device, self._task, self._method = runs, device, task, method
        points = 1 if method.has_idle_rows else method.points_at_once(task)
        numbers = runs.size * points * task.size * int(np.prod(task.values))
        # For code that runs once for each run, and for code that runs again and again.
        self._once = self.often = Effort.IN_PLACE
        if runs.lanes:
            self._once, self.often = Effort.ROUGH, Effort.LANES
        elif suits_haste(numbers):
            self._once, self.often = Effort.ROUGH, Effort.HASTY

    def prepare_to_begin(self, *inputs: Any) -> tuple[Layout, Buffers]:
        """Fetch `begin` for such inputs, and return the layout and the shapes of its buffers."""
        key = self.runs, code.form(inputs), self._method.code_name
        self._begin = routines_for(key, self.device, stored=not self._method.has_user_code)
        recipe = Recipe(
            functools.partial(parts.begin, self.runs), inputs, self._once, lanes=self.runs.lanes
        )
        buffers, layout = self._begin.prepare("begin", lambda _: recipe).results
        return layout, buffers

    def prepare(self, layout: Layout, buffers: Buffers, dtype: Any, *needed: str) -> None:
        """Fetch the `needed` programs, or begin to compile them side by side.

        The results are to have values of this dtype.
        """
        self.layout, self.shapes, self._finish = layout, shapes_of(buffers), f"finish {dtype}"
        self._parts = Parts(self.runs, layout, jax.tree.structure(self._method))
        self._dtype, key = dtype, (self.runs, layout, self._method.code_name)
        self._routines = routines_for(key, self.device)
        self._numbers = put_on(self.device, list(np.arange(layout.ticks, dtype=np.int32)))
        for name in needed:
            self._routines.prepare(self._finish if name == "finish" else name, self._recipe)

    def _recipe(self, name: str) -> Recipe:
        buffers, lanes, in_place = self.shapes, self.runs.lanes, self.layout.reusable
        if name == "review":
            return Recipe(self._parts.review, (buffers,), self.often, in_place, lanes)
        if name == self._finish:
            finish = functools.partial(self._parts.finish, self._dtype)
            return Recipe(finish, (buffers,), self._once, lanes=lanes)
        x = self.layout.batch(buffers).x
        answers = jax.eval_shape(functools.partial(self.runs.each, self._blank, None), x)
        arguments = buffers, np.int32(0), *answers
        return Recipe(self._parts.tick, arguments, self.often, in_place, lanes)

    def _blank(self, _: None, x: Any) -> tuple[Any, Any]:
        values = len(x), *self._task.values
        return np.zeros(values, x.dtype), jax.numpy.zeros((*values, x.shape[1]), x.dtype)

    def begin(self, *inputs: Any) -> Buffers:
        return self._begin.caller("begin")(*jax.tree.leaves(inputs))[0]

    def tick(self, buffers: Buffers, tick: int, values: Any, slopes: Any) -> Buffers:
        """Take a tick with these values and slopes.

        Like `review`, it may overwrite the arrays that it is given, unless they are NumPy's.
        """
        return self._tick(buffers, self._numbers[tick], values, slopes)

    def review(self, buffers: Buffers) -> Buffers:
        buffers = self._review(buffers)
        return self._own_part(buffers) if self._method.has_user_code else buffers

    def finish(self, buffers: Buffers) -> Result:
        return self._prepared(self._finish).caller(self._finish)(*buffers)

    @functools.cached_property
    def _tick(self) -> Callable[..., Buffers]:
        return self._prepared("tick").updater("tick")

    @functools.cached_property
    def _review(self) -> Callable[..., Buffers]:
        return self._prepared("review").updater("review")

    @functools.cached_property
    def _own_part(self) -> Callable[..., Buffers]:
        """The user's code is compiled by itself, so that the review can come from the disk."""
        routines = routines_for(self._parts, self.device, stored=False)
        routines.prepare(
            "own part", lambda _: Recipe(self._parts.own_part, (self.shapes,), self.often, ())
        )
        return routines.updater("own part")

    def _prepared(self, name: str) -> Routines:
        self._routines.prepare(name, self._recipe)
        return self._routines
