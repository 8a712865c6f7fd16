"""What `Streams` and `Adaptive` have in common: each is the engine with a preset of its own."""

import abc

from jax import Array

from swa_jax._core.archive import SIZE
from swa_jax._core.points import Point
from swa_jax._core.progress import Progress
from swa_jax._core.task import Task
from swa_jax._linalg.arrays import comparable
from swa_jax._search import beginning, collecting
from swa_jax._search.findings import Findings, Found
from swa_jax._search.preset import Preset
from swa_jax._search.protocol import Method, Search, Ticked
from swa_jax._search.review import review
from swa_jax._search.state import Core, Offer, window
from swa_jax._search.tick import tick


class WithPreset(Method):
    has_idle_rows = False

    @property
    @abc.abstractmethod
    def preset(self) -> Preset: ...

    def round_ticks(self, task: Task) -> int:
        return self.preset.ticks(task.size)

    def step_ticks(self, task: Task) -> int:
        return self.preset.step_ticks

    @property
    def has_branches(self) -> bool:
        return self.preset.long

    @property
    def code_name(self) -> str:
        return repr(self.preset)

    def points_at_once(self, task: Task) -> int:
        return self.preset.streams

    def num_starts(self, task: Task) -> int:
        return 1

    def draw_starts(self, task: Task, u: Array, seed: Array) -> Array:
        return (task.box.around(task.box.least) if task.wide else task.box).from_unit(u)

    def init(self, seed: Array, task: Task, starts: Point, progress: Progress) -> Search:
        search = beginning.begin(task, self.preset, seed, starts.x, progress)
        return self.own_part(task, progress, search, None)[1]

    def tick(
        self, task: Task, progress: Progress, core: Core, points: Point, wanted: Array, offer: Offer
    ) -> Ticked:
        return tick(task, self.preset, progress, core, points, wanted, offer)

    def review(self, task: Task, progress: Progress, search: Search) -> tuple[Progress, Search]:
        return review(task, self.preset, progress, search)

    def finish(self, search: Search, task: Task, progress: Progress) -> Found:
        best, table = progress.best, search.memory.minima
        if progress.wanted_minima is not None:
            return Found.with_archive(task, progress, collecting.archive(table, progress, task))
        box = window(task, search.memory.reach)
        table = table.first(SIZE).led_by(best.x, comparable(best.value), box)
        return Found.with_archive(task, progress, table.archive())

    def findings(self, search: Search) -> Findings:
        return Findings(minima=search.memory.minima.archive())

    def with_findings(
        self, search: Search, task: Task, progress: Progress, found: Findings
    ) -> Search:
        assert found.minima is not None
        return beginning.resumed(search, progress, found.minima)
