"""The order in which a round goes through the phases, as their `shares` and `loop` group them."""

from collections.abc import Callable, Iterable, Mapping
from typing import Any

from swa_jax._core.task import Phase


class Shared(tuple[str, ...]):
    """Phases that take turns at one copy of the objective in a fused run."""


class Loop(tuple[Any, ...]):
    """Phases that lead back to each other within a round."""


def order(phases: Mapping[str, Phase]) -> list[Any]:
    """Return the entries of a round. A group stands where its first member does."""
    entries = _grouped(phases, lambda name: phases[name].shares, Shared)
    return _grouped(entries, lambda entry: phases[members(entry)[0]].loop, Loop)


def members(entry: Any) -> list[str]:
    """Return the phases in an entry of the order."""
    return [entry] if isinstance(entry, str) else [name for part in entry for name in members(part)]


def _grouped(entries: Iterable[Any], label: Callable[[Any], str], kind: type) -> list[Any]:
    groups: dict[Any, list[Any]] = {}
    for place, entry in enumerate(entries):
        groups.setdefault(label(entry) or place, []).append(entry)
    return [kind(group) if len(group) > 1 else group[0] for group in groups.values()]
