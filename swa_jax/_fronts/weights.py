"""Evenly spread weight vectors, for any count and any number of objectives."""

import functools
import itertools
import math

import numpy as np

# Candidates per weight vector. More make the spread more even, and slower to compute.
CANDIDATES = 12


@functools.lru_cache(maxsize=16)
def even_weights(count: int, m: int) -> np.ndarray:
    """Return `count` distinct points of the unit simplex, of shape (count, m).

    If a simplex lattice (Das and Dennis) has exactly that many points, it is the answer.
    Otherwise they are picked from a finer lattice, each the farthest from those before it,
    beginning with the corners.
    """
    if count == 1:
        return np.full((1, m), 1 / m)
    lattice = _lattice(count, m)
    if len(lattice) == count or count < m:
        return lattice[:count]
    lattice = _lattice(CANDIDATES * count, m)
    corners = np.flatnonzero(lattice.max(axis=1) == 1)
    return lattice[np.sort(farthest_points(lattice, count, first=corners))]


def farthest_points(points: np.ndarray, count: int, first: np.ndarray) -> np.ndarray:
    """Return `count` indices: those in `first`, then each time the farthest from all chosen."""
    chosen, gap = [], np.full(len(points), np.inf)
    columns = np.ascontiguousarray(points.T)
    for i in range(count):
        chosen.append(first[i] if i < len(first) else gap.argmax())
        gap = np.minimum(gap, np.sum((columns - columns[:, chosen[-1], None]) ** 2, axis=0))
    return np.array(chosen)


def _lattice(least: int, m: int) -> np.ndarray:
    """Return the coarsest lattice with entries k / h that has at least `least` points."""
    h = next(h for h in itertools.count(1) if math.comb(h + m - 1, m - 1) >= least)
    bars = np.array(list(itertools.combinations(range(h + m - 1), m - 1)))
    return (np.diff(bars, axis=1, prepend=-1, append=h + m - 1) - 1) / h
