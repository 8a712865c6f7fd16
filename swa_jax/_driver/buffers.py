"""A run as a short list of buffers, which is what the parts of the driver pass to each other.

A call from Python costs time for each array that it passes, and a compiled loop a kernel for each
that it copies. So the small arrays that change together are packed together.
"""

import dataclasses
import functools
import itertools
from collections.abc import Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp

from swa_jax._core.task import Batch, Task
from swa_jax._linalg.arrays import take_row
from swa_jax._run.state import State
from swa_jax._search.protocol import Method, Search
from swa_jax._xla.packing import Packing

Buffers = list[Any]


class Run(NamedTuple):
    """All that a tick and a review read."""

    state: State
    task: Task
    settings: list[Any]  # The leaves of the method.

    @staticmethod
    def of(state: State, task: Task, method: Method) -> "Run":
        return Run(state, task, jax.tree.leaves(method))


class Groups(NamedTuple):
    """The parts of a run, by when they change."""

    batch: Any  # It is passed to the objective, so its arrays stay whole.
    ticked: Any  # What each tick changes.
    rest: Any
    offers: Any  # These have a row for each tick,
    log: Any  # and so do these.

    @staticmethod
    def of(run: Run) -> "Groups":
        state, search = run.state, run.state._search
        rest = dataclasses.replace(state, _progress=None, _search=search.memory)
        return Groups(
            batch=search.batch,
            ticked=(state._progress, search.core),
            rest=run._replace(state=rest),
            offers=search.offers,
            log=search.log,
        )

    def joined(self) -> Run:
        (progress, core), rest = self.ticked, self.rest.state
        search = Search(self.batch, core, self.offers, self.log, rest._search)
        state = dataclasses.replace(rest, _progress=progress, _search=search)
        return self.rest._replace(state=state)


def wanted_in(buffers: Buffers) -> Any:
    """Return the mask of the points that are wanted. The batch comes first in the buffers."""
    return buffers[Batch._fields.index("wanted")]


def is_live(buffers: Buffers) -> Any:
    """Return whether any run wants a point."""
    return wanted_in(buffers).any()


@jax.tree_util.register_static
@dataclasses.dataclass(frozen=True)
class Layout:
    """Where each array of a run lies in its buffers. It works on traced arrays and on NumPy's."""

    structures: tuple[Any, ...]  # Of each of the `Groups`,
    shapes: tuple[tuple[jax.ShapeDtypeStruct, ...], ...]  # and those of its leaves.
    ticks: int  # Of a round.

    @staticmethod
    def of(run: Run, method: Method) -> "Layout":
        leaves, structures = zip(*map(jax.tree.flatten, Groups.of(run)), strict=True)
        shapes = (tuple(jax.ShapeDtypeStruct(a.shape, a.dtype) for a in each) for each in leaves)
        return Layout(structures, tuple(shapes), method.round_ticks(run.task))

    @functools.cached_property
    def _packings(self) -> Groups:
        shapes = Groups(*self.shapes)

        def rows(leaves: Sequence[Any]) -> list[Any]:
            return [jax.ShapeDtypeStruct(leaf.shape[1:], leaf.dtype) for leaf in leaves]

        packed = shapes.ticked, shapes.rest, rows(shapes.offers), rows(shapes.log)
        flags = shapes.batch[0].dtype
        return Groups(
            Packing(shapes.batch, most=0), *(Packing(each, flags=flags) for each in packed)
        )

    @functools.cached_property
    def _places(self) -> Groups:
        ends = [0, *itertools.accumulate(len(each.shapes()) for each in self._packings)]
        return Groups(*itertools.starmap(slice, itertools.pairwise(ends)))

    def pack(self, run: Run) -> Buffers:
        groups = zip(self._packings, Groups.of(run), strict=True)
        return [each for packing, group in groups for each in packing.pack(jax.tree.leaves(group))]

    def unpack(self, buffers: Buffers) -> Run:
        groups = zip(self.structures, self._packings, self._places, strict=True)
        trees = (tree.unflatten(packing.unpack(buffers[at])) for tree, packing, at in groups)
        return Groups(*trees).joined()

    def repack(self, buffers: Buffers, old: Run, new: Run) -> Buffers:
        """Return the buffers of the `old` run with the `new` one. Unchanged ones are passed on."""
        groups = zip(self._packings, self._places, Groups.of(old), Groups.of(new), strict=True)
        return [
            each
            for packing, at, before, after in groups
            for each in packing.spliced(buffers[at], *map(jax.tree.leaves, (before, after)))
        ]

    def batch(self, buffers: Buffers) -> Batch:
        return Groups(*self.structures).batch.unflatten(buffers[self._places.batch])

    @property
    def reusable(self) -> range:
        """The buffers that a program may overwrite. Its caller may still hold the batch."""
        return range(self._places.batch.stop, self._places.log.stop)

    def offer(self, buffers: Buffers, tick: Any) -> Any:
        row = self._packings.offers.unpack(take_row(buffers[self._places.offers], tick))
        return Groups(*self.structures).offers.unflatten(row)

    def logged(self, buffers: Buffers, tick: Any, entry: Any) -> Buffers:
        """Return the buffers with the entry of this tick in the log, which comes last in them."""
        rows = self._packings.log.pack([leaf[None] for leaf in jax.tree.leaves(entry)])
        index, at = tick.astype(jnp.uint32), self._places.log
        pairs = zip(buffers[at], rows, strict=True)
        return buffers[: at.start] + [
            jax.lax.dynamic_update_slice_in_dim(*each, index, 0) for each in pairs
        ]
