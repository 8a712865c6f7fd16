"""What a driver asks of a method: a schedule of phases that ask for points and are told values."""

import abc
import dataclasses
from collections.abc import Callable, Mapping
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from swa_jax._core.archive import Kept
from swa_jax._core.constraints import Kinds, Limits
from swa_jax._core.points import Box, Point
from swa_jax._core.progress import Progress
from swa_jax._descent import linearised
from swa_jax._linalg.arrays import along, choose, contract, count, finite_or_zero

# The phases that a run begins and ends with. The first evaluates the starts, and the second calls
# `init`.
STARTS, INIT, DONE = "starts", "init", "done"
TICK = "tick"  # The name that the phases of descents share.


def static(default: Any = dataclasses.MISSING) -> Any:
    """Return a dataclass field that sets sizes or structure, and so is not traced."""
    return dataclasses.field(default=default, metadata={"static": True})


def values_shape(
    objectives: int, kinds: Kinds, linear: bool, n: int, robust: bool = False
) -> tuple[int, ...]:
    """Return the shape of a point's objectives, followed by its constraints and its `Linear`."""
    size = objectives + kinds.total + linear * (n + 1 + 2 * n * robust)
    return () if size == 1 else (size,)


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class Task:
    """All that a method knows of the problem."""

    box: Box
    weights: Array | None  # (W, m), with several objectives.
    eps: float = static()  # The precision of the coarsest dtype among variables and values.
    # Whether the user gave only a count, which leaves a method free to move the weights.
    spread: bool = static(False)
    # `ravel` and `unravel` for the user's pytree, if the method has code of the user's.
    layout: Any = static(None)
    kinds: Kinds = static(Kinds())
    whole: Any = None  # A mask of the variables that are whole numbers, if any are.
    linear: bool = static(False)  # Each point brings its condensed residuals.
    noisy: bool = static(False)  # Each value is a mean of samples.
    wide: bool = static(True)  # Some range may be so wide that the search needs windows.
    # The search ignores these. They are for the result, and for the user's code in a method.
    robust: bool = static(False)  # A point's `Linear` has a sandwich.
    absolute_sigma: bool = static(False)  # The residuals have the variance 1.
    infinite: Box | None = None  # Masks of the bounds that stand for infinity, if any may.
    units: Any = None  # Converts a point to the user's pytree and units, and back.

    @property
    def size(self) -> int:
        return self.box.lower.shape[-1]

    @property
    def num_objectives(self) -> int:
        return 1 if self.weights is None else self.weights.shape[-1]

    @property
    def values(self) -> tuple[int, ...]:
        return values_shape(self.num_objectives, self.kinds, self.linear, self.size, self.robust)

    def within(self, box: Box) -> "Task":
        return dataclasses.replace(self, box=box)

    def reals(self, x: Array) -> Box:
        """Return the box with each whole variable fixed as it is in x."""
        if self.whole is None:
            return self.box
        return choose(self.whole, self.box.with_sides(x, x), self.box)

    @property
    def is_plain(self) -> bool:
        """Whether every point of the box is allowed."""
        return self.whole is None and not self.kinds.total

    def rounded(self, x: Array) -> Array:
        if self.whole is None:
            return x
        nearest = jnp.where(jnp.abs(x) <= 0.5, 0, jnp.round(x))  # Never -0.
        return jnp.where(along(self.whole, x), nearest, x)


class Batch(NamedTuple):
    """Points to evaluate. One that is not `wanted` is not counted, and its value is NaN.

    It must repeat a point that was evaluated before, since the fused driver computes all rows.
    """

    x: Array  # (size, n)
    wanted: Array | bool = True
    # With noise, each value is a mean of so many samples. Equal seeds give them equal keys.
    seeds: Array | None = None  # (size, 2)
    samples: Any = None
    sloped: Any = None  # Whether its points need gradients, if that changes from tick to tick.

    @staticmethod
    def shapes(x: Any, noisy: bool) -> "Batch":
        """Return the shapes of a batch as a driver gets it, with a row in each array."""
        size, shaped = x.shape[0], jax.ShapeDtypeStruct
        draws = shaped((size, 2), jnp.uint32), shaped((size,), jnp.int32)
        return Batch(shaped(x.shape, x.dtype), shaped((size,), bool), *draws * noisy)  # pyright: ignore[reportArgumentType]

    @property
    def cost(self) -> Array:
        return (
            count(jnp.asarray(self.wanted))
            if self.samples is None
            else self.samples.sum(dtype=jnp.int32)
        )


# The phases that may come next, each with its condition. The first that holds is taken, and the
# last needs none.
Then = Mapping[str, Callable[[Any, Progress], Array] | None]


class Phase(NamedTuple):
    """One step of a method's control flow.

    `ask(search, progress)` gives the search and a `Batch`. `tell(search, progress, points)` gives
    the search and the progress, in which the driver has counted the points by then. A phase that
    evaluates nothing has no `ask`, and its `tell` takes no points.
    """

    tell: Callable[..., tuple[Any, Progress]]
    then: Then
    ask: Callable[[Any, Progress], tuple[Any, Batch]] | None = None
    size: int = 0
    gradients: bool = True
    # The rest changes no result, but only how the drivers compile the phases.
    stage: int = 0  # The phases of a stage are compiled together, when the first is needed.
    shares: str = ""  # Phases with the same name here take turns at one copy of the objective.
    loop: str = ""  # Phases with the same name here may lead back to each other within a round.


class Schedule(NamedTuple):
    """A round is one pass through the phases. It ends where one leads to an earlier one."""

    phases: dict[str, Phase]
    first: Then  # What follows `init`.


class Found(NamedTuple):
    """A method's answer, in flat vectors."""

    x: Array  # (n,) or (W, n)
    fun: Array  # () or (W, m)
    weights: Array | None
    stationarity: Array  # () or (W,)
    archive: Kept
    limits: Limits | None = None

    @staticmethod
    def with_archive(task: Task, progress: Progress, kept: Kept) -> "Found":
        """Return the answer for one objective: the best point, stationarity and multipliers."""
        best = progress.best
        box = task.reals(best.x).centred(best.x)
        x, grad, limits, known = best.x, best.grad, None, True
        if (own := best.constraints) is not None:
            grads = finite_or_zero(jnp.vstack([grad, own.grad]))
            x = linearised.onto_bounds(x, box.around(x), task.eps)
            given = jnp.zeros(1, grad.dtype), own.values, grads, task.kinds, box.around(x)
            multipliers = linearised.multipliers(x, *given, progress.tolerances, task.eps)
            known = best.feasible & ~jnp.isnan(grad).all()
            grad += contract("k,kn->n", multipliers, grads[1:])
            limits = Limits(own.violation, jnp.where(known, multipliers, jnp.nan))
        steepness = box.steepness(x, grad)
        stationarity = jnp.where(known & jnp.isfinite(steepness), steepness, jnp.nan)
        return Found(best.x, best.fun, None, stationarity, kept, limits)


class Findings(NamedTuple):
    """What a search has found besides the best point. It outlives a change to the search."""

    minima: Kept | None = None  # Best first.
    members: Point | None = None  # Of a population,
    optimizer: Any = None  # and their optax states.
    # With several objectives:
    archive: Kept | None = None
    rows: Any = None
    scale: Array | None = None  # The extent of the front.
    least_violation: Point | None = None  # A batch of one, the answer while none is feasible.


class Method(abc.ABC):
    """A frozen dataclass of settings, registered as a pytree. Its own state is the `search`."""

    takes = frozenset({"several objectives"})  # What it takes beyond one objective in a box.
    polish: bool = True  # Whether a run that is done has made its answer stationary.

    @property
    def has_user_code(self) -> bool:
        """If so, the code that holds it is not stored, and phases stay differentiable."""
        return False

    @property
    def hosted(self) -> bool:
        """Whether it is set up for an objective that Python evaluates."""
        return False

    def check(self, task: Task) -> None:  # noqa: B027
        """Raise an error if that code does not suit the task."""

    def calls_objective(self, task: Task) -> bool:
        """Return whether that code calls the objective itself, which only a fused run allows."""
        return False

    @abc.abstractmethod
    def footprint(self, task: Task, m: int, rows: int) -> int:
        """Return about how many numbers a run with so many objectives and weight vectors holds."""

    @abc.abstractmethod
    def num_starts(self, task: Task) -> int:
        """Return how many starting points `init` needs. It gets more if `x0` holds more."""

    def draw_starts(self, task: Task, u: Array, seed: Array) -> Array:
        """Return the starting points for these uniform points of the unit box."""
        return task.box.from_unit(u)

    @abc.abstractmethod
    def init(self, seed: Array, task: Task, starts: Point, progress: Progress) -> Any:
        """Build the search from the starts, of which `x0` comes first."""

    @abc.abstractmethod
    def points_at_once(self, task: Task) -> int:
        """Return the most points that it asks for in one batch."""

    @abc.abstractmethod
    def finish(self, search: Any, task: Task, progress: Progress, done: Array) -> Found:
        """Read the answer, between any two phases."""

    @abc.abstractmethod
    def findings(self, search: Any) -> Findings:
        """Pick out what it has found. The arrays may have leading axes, and may be NumPy's."""

    @abc.abstractmethod
    def with_findings(self, search: Any, task: Task, progress: Progress, found: Findings) -> Any:
        """Give a new search what an earlier one had found, so that `finish` reports the same."""

    def with_points(self, search: Any, progress: Progress, points: Point) -> Any:
        """Take note of points that it has not asked for. They are counted and entered already."""
        return search

    def describe(self) -> str:
        """Return the name and the sizes: what a state must agree with."""
        sizes = [
            f"{field.name}={getattr(self, field.name)}"
            for field in dataclasses.fields(self)  # pyright: ignore[reportArgumentType]
            if field.metadata.get("static")
            and field.repr
            and isinstance(getattr(self, field.name), int)
        ]
        return f"{type(self).__name__}({', '.join(sizes)})"


class Phased(Method):
    """A method that is a schedule of phases. Its `init` gets starts that have been evaluated."""

    @abc.abstractmethod
    def schedule(self, task: Task, value: Callable[[Array], Array] | None = None) -> Schedule:
        """Return the phases, and compute nothing. `value` is given only if it `calls_objective`."""

    def points_at_once(self, task: Task) -> int:
        return max(phase.size for phase in self.schedule(task).phases.values())
