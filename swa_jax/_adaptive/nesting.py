"""How a search runs inside another, as the one for one objective does for fronts and for noise."""

from collections.abc import Callable, Mapping
from typing import Any, NamedTuple, Protocol

import jax.numpy as jnp

from swa_jax._core.confirmations import Confirmations
from swa_jax._core.points import Point
from swa_jax._core.progress import NEVER, Progress, unspent
from swa_jax._core.task import Batch, Phase
from swa_jax._linalg.arrays import count


class Inner(NamedTuple):
    search: Any
    progress: Progress  # Its own, which counts points from 0.


class Outer(Protocol):
    """A search that holds another."""

    @property
    def inner(self) -> Inner: ...

    def asked(self, batch: Batch) -> Batch:
        """Return what to evaluate for this batch of the inner search."""
        ...

    def told(self, points: Point) -> Point:
        """Return evaluated points as the inner search is to see them."""
        ...

    def with_inner(self, inner: Inner, points: Point | None = None) -> "Outer":
        """Return it with the inner search, which may just have been told of these points."""
        ...


def own_progress(starts: Point, budget: Any, patience: Any, outer: Progress) -> Progress:
    """Return the progress of an inner search that begins at these starts. It has no target."""
    never, no_target = jnp.int32(NEVER), jnp.full((), -jnp.inf, starts.x.dtype)
    limits = (
        jnp.asarray(budget, jnp.int32),
        jnp.int32(1),
        no_target,
        jnp.asarray(patience, jnp.int32),
    )
    progress = unspent(starts, *limits, False, outer.tolerances)
    return progress._replace(confirmations=Confirmations.none(never, no_target))


def joined(*parts: Mapping[str, Phase]) -> dict[str, Phase]:
    """Return the phases of an outer search and of an inner one, whose names must all differ."""
    phases = {name: phase for part in parts for name, phase in part.items()}
    assert len(phases) == sum(map(len, parts)), "Two phases have the same name."
    return phases


def nested(
    phases: Callable[[Any], Mapping[str, Phase]], renamed: Mapping[str, str | None]
) -> dict[str, Phase]:
    """Return the phases of an inner search as those of an `Outer` one.

    `phases` gives them for an outer search, or for None if only their structure matters. Where one
    leads to a phase that is `renamed`, it leads there instead, or for None never.
    """

    def wrapped(name: str, phase: Phase) -> Phase:
        def ask(outer: Outer, _: Progress) -> tuple[Outer, Batch]:
            search, batch = phases(outer)[name].ask(*outer.inner)  # pyright: ignore[reportOptionalCall]
            progress = outer.inner.progress.charge(
                count(jnp.broadcast_to(batch.wanted, phase.size))
            )
            return outer.with_inner(Inner(search, progress)), outer.asked(batch)

        def tell(outer: Outer, progress: Progress, *points: Point) -> tuple[Outer, Progress]:
            inner = phases(outer)[name].tell(*outer.inner, *map(outer.told, points))
            return outer.with_inner(Inner(*inner), *points), progress

        def condition(old: str) -> Any:
            def holds(outer: Outer, _: Progress) -> Any:
                return phases(outer)[name].then[old](*outer.inner)  # pyright: ignore[reportOptionalCall]

            return phase.then[old] and holds

        then = {new: condition(old) for old in phase.then if (new := renamed.get(old, old))}
        return phase._replace(tell=tell, then=then, ask=phase.ask and ask)

    return {name: wrapped(name, phase) for name, phase in phases(None).items()}
