"""The step of a constrained descent: the d that minimises

    max_j (terms_j + slopes_j . d)  +  d . H^-1 d / 2  +  penalty * t,

where values + rows @ d <= t, t >= 0 and lower <= d <= upper. Thanks to the elastic t there is one.
In coordinates in which H is the identity, it is the nearest point of a polyhedron.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from swa_jax._descent import lattice as lattices
from swa_jax._descent.curvature import Curvature, Dense
from swa_jax._descent.lattice import Lattice
from swa_jax._linalg import polyhedra
from swa_jax._linalg.arrays import contract, divide, finite_or_zero
from swa_jax._linalg.factors import cholesky
from swa_jax._linalg.polyhedra import Foot, Polyhedron

PASSES = 12  # Guesses at the variables that a bound holds.
RELEASING_PASSES = 5  # After these a held variable stays held, so that the guesses cannot cycle.
ROWS_PER_VARIABLE, ROW_PASSES = 3, 40  # Of very many rows a pass takes these, and adds any missed.
FEW_PIVOTS = 12  # Fewer variables need so few pivots that no guess at the active rows is compiled.
MAX_DENSE = 200  # Variables. An exact step costs their cube.
# The largest term is a variable, which needs a little curvature. Its only effect is to make H up
# to 1 / 3^2 smaller for this step.
LOOSE = 3.0


class Model(NamedTuple):
    terms: Array  # (m,); the largest is 0, and one that is dropped is -inf.
    slopes: Array  # (m, n)
    values: Array  # (count,)
    rows: Array  # (count, n)
    slack: Array  # How far each row may be violated for nothing.
    lower: Array  # (n,)
    upper: Array
    penalty: Array
    leeway: Array  # The t at which the penalty has doubled, since t needs curvature too.

    def rise(self, d: Array) -> Array:
        return jnp.max(self.terms + contract("jn,n->j", self.slopes, d))

    def excess(self, d: Array) -> Array:
        """Return by how much each row is violated."""
        return self.values + contract("in,n->i", self.rows, d) - self.slack

    def among(self, index: Any) -> "Model":
        values, rows, slack = (each[index] for each in (self.values, self.rows, self.slack))
        return self._replace(values=values, rows=rows, slack=slack)


class Step(NamedTuple):
    d: Array
    shares: Array  # The multipliers of the terms,
    multipliers: Array  # of the rows,
    holding: Array  # and of the bounds.
    forced: Array  # A mask of the integer variable that moved against the model's advice.
    hope: Array  # What a step would gain if no variable had to be whole.


class Active(NamedTuple):
    """The multipliers of an earlier step, as in `Step`. Most that held then will hold again."""

    shares: Array
    multipliers: Array
    holding: Array


def is_dense(n: int, count: int) -> bool:
    """Return whether to keep the whole of H. Then bounds are rows too, and the step is exact."""
    return n <= max(MAX_DENSE, 3 * count)


def solve(
    model: Model,
    curvature: Curvature,
    pull: Array,
    lattice: Lattice | None,
    last: Active | None = None,
) -> Step:
    """Return the step that minimises the model. `pull` guesses the Lagrangian's slope."""
    if isinstance(curvature.memory, Dense):
        return _exactly(model, cholesky(curvature.memory.matrix), lattice, last)
    step = _with_held_variables(model, curvature, pull)
    if lattice is None:
        return step
    lower, upper = lattice.rounded(step.d, model.lower, model.upper)
    return _with_held_variables(model._replace(lower=lower, upper=upper), curvature, pull)


def _exactly(model: Model, factor: Array, lattice: Lattice | None, last: Active | None) -> Step:
    """Solve it with d = factor @ y. The bounds are the first rows of the polyhedron."""
    (count, n), step = model.rows.shape, _no_step(model)
    slopes, most = contract("in,nj->ij", model.slopes, factor), ROWS_PER_VARIABLE * n + 16

    def posed(chosen: Any) -> tuple[Polyhedron, Foot]:
        part = model.among(chosen)
        own, foot = _polyhedron(part, slopes, contract("in,nj->ij", part.rows, factor), n)
        rows = jnp.pad(factor, [(0, 0), (0, len(foot.y) - n)])
        bounds = Polyhedron(rows, model.lower, model.upper, jnp.zeros_like(model.lower))
        return jax.tree.map(lambda *parts: jnp.concatenate(parts), bounds, own), foot

    def move(foot: Foot) -> Array:
        return contract("nj,j->n", factor, foot.y[:n])

    def judge(foot: Foot) -> tuple[Array, Array]:
        cost = model.rise(move(foot)) + jnp.sum(foot.y[:n] ** 2) / 2
        return cost, model.penalty * model.among(chosen).excess(move(foot)).max(initial=0)

    def again(loop: tuple[Array, Array, Foot, Array]) -> tuple[Array, Array, Foot, Array]:
        """Go on from the foot. The rows that it lies on keep their places."""
        passes, chosen, foot, excess = loop
        free = ~jnp.any(foot.sources[None] == n + jnp.arange(most)[:, None], axis=1)
        chosen = jnp.where(free, _worst(excess, most)[jnp.cumsum(free) - 1], chosen)
        foot = polyhedra.nearest(posed(chosen)[0], foot)
        return passes + 1, chosen, foot, model.excess(move(foot))

    def missed(loop: tuple[Array, Array, Foot, Array]) -> Array:
        passes, chosen, _, excess = loop
        return (excess.max() > excess[chosen].max(initial=0)) & (passes < ROW_PASSES)

    chosen = _worst(model.values, most) if count > 3 * most else slice(None)
    polyhedron, foot = posed(chosen)
    elastic = n + len(model.values[chosen])
    if last is None or lattice is not None or n < FEW_PIVOTS:
        foot = polyhedra.nearest(polyhedron, foot, elastic)
    else:
        terms = [last.shares] * (len(model.terms) > 1)
        sides = jnp.concatenate([last.holding, last.multipliers[chosen], 0 * step.d[:1], *terms])
        foot = polyhedra.guessed(polyhedron, foot, jnp.sign(sides), elastic)
        foot = polyhedra.nearest(polyhedron, foot)
    if not isinstance(chosen, slice):
        first = jnp.int32(0), chosen, foot, model.excess(move(foot))
        _, chosen, foot, _ = jax.lax.while_loop(missed, again, first)
        polyhedron = posed(chosen)[0]
    if lattice is not None:
        present = model.penalty * model.excess(step.d).max(initial=0)
        hope = present - sum(judge(foot))
        foot, forced = lattices.search(lattice, polyhedron, foot, judge, present)
        step = step._replace(forced=forced, hope=hope)

    holding, others = jnp.split(foot.multipliers(len(polyhedron.rows)), [n])
    shares, multipliers = _parts(model.among(chosen), others)
    # A real variable that a bound holds must come to lie exactly on it.
    d = jnp.where(holding > 0, model.upper, jnp.where(holding < 0, model.lower, move(foot)))
    d = d if lattice is None else jnp.where(lattice.spacing > 0, move(foot), d)
    # A row may be chosen twice, but only one copy can hold. So this sum is exact in any order.
    multipliers = step.multipliers.at[chosen].add(multipliers)
    return step._replace(d=d, shares=shares, multipliers=multipliers, holding=holding)


def _worst(excess: Array, most: int) -> Array:
    """Return the worst row of each of so many runs, worst first. Neighbors are often alike."""
    run = -(-len(excess) // most)
    runs = jnp.pad(excess, (0, run * most - len(excess)), mode="edge").reshape(most, run)
    rows = jnp.minimum(run * jnp.arange(most) + jnp.argmax(runs, axis=1), len(excess) - 1)
    return rows[jnp.argsort(-excess[rows])]


def _with_held_variables(model: Model, curvature: Curvature, pull: Array) -> Step:
    """Solve it for a few rows, with a step in the span of H times each."""
    lower, upper, m = model.lower, model.upper, len(model.terms)
    both, blank = jnp.vstack([model.slopes, model.rows]), _no_step(model)
    diagonal = curvature.axes.scale * curvature.axes.softness

    def again(loop: tuple[Array, Step, Array, Array]) -> tuple[Array, Step, Array, Array]:
        """Solve it again, holding each variable whose `wish` is not within its bounds."""
        passes, _, wish, _ = loop
        held = (wish <= lower) | (wish >= upper)
        moved, free = (
            jnp.where(held, jnp.clip(wish, lower, upper), 0),
            jnp.where(held[None], 0, both),
        )
        turned = jnp.where(held[None], 0, finite_or_zero(jax.vmap(curvature.times)(free)))
        root = _root(contract("in,jn->ij", free, turned))

        def refine(_: Array, last: tuple[Step, Array]) -> tuple[Step, Array]:
            """Solve it, and the second time allow for the error that the root has shown."""
            changes = contract("in,n->i", both, last[0].d) - last[1]
            terms = model.terms + changes[:m]
            rest = model._replace(terms=terms - terms.max(), values=model.values + changes[m:])
            polyhedron, foot = _polyhedron(rest, root[:m], root[m:], 0)
            foot = polyhedra.nearest(polyhedron, foot, len(model.rows))
            shares, multipliers = _parts(model, foot.multipliers(len(polyhedron.rows)))
            d = moved - contract("i,in->n", jnp.append(shares, multipliers), turned)
            step = blank._replace(d=d, shares=shares, multipliers=multipliers)
            return step, contract("ij,j->i", root, foot.y[: len(root)])

        step = jax.lax.fori_loop(0, 2, refine, (blank._replace(d=moved), 0 * both[:, 0]))[0]
        slope = contract("i,in->n", jnp.append(step.shares, step.multipliers), both)
        wish = jnp.where(
            held, jnp.where(passes < RELEASING_PASSES, -diagonal * slope, wish), step.d
        )
        changed = jnp.any(jnp.clip(wish, lower, upper) != step.d)
        return passes + 1, step._replace(d=jnp.clip(step.d, lower, upper)), wish, changed

    # At first only a variable that lies on its bound is held, so that the rows keep their freedom.
    pressed = ((lower == 0) & (pull > 0)) | ((upper == 0) & (pull < 0))
    first = jnp.int32(0), blank, jnp.where(pressed, 0, (lower + upper) / 2), jnp.ones((), bool)
    return jax.lax.while_loop(lambda loop: loop[3] & (loop[0] < PASSES), again, first)[1]


def _root(gram: Array) -> Array:
    """Return vectors with these products, to within rounding."""
    lengths = jnp.sqrt(jnp.maximum(jnp.diag(gram), 0))
    ridge = 4 * len(gram) * jnp.finfo(gram.dtype).eps * jnp.eye(len(gram), dtype=gram.dtype)
    return lengths[:, None] * cholesky(
        divide(divide(gram, lengths[:, None]), lengths[None]) + ridge
    )


def _polyhedron(model: Model, slopes: Array, rows: Array, more: int) -> tuple[Polyhedron, Foot]:
    """Build it from whitened slopes and rows, with room for `more` rows in the foot.

    Its coordinates are those of the step, then t, and with several terms the largest of them.
    Its rows are the model's, then t >= 0, then those terms.
    """
    (m, size), dtype = slopes.shape, slopes.dtype
    stretch, zero = jnp.sqrt(model.leeway / model.penalty), jnp.zeros(1, dtype)
    matrix = jnp.vstack([rows, jnp.zeros((1, size), dtype)])
    matrix = jnp.column_stack([matrix, jnp.full(len(matrix), -stretch)])
    upper, slack = jnp.append(-model.values, zero), jnp.append(model.slack, zero)
    y = jnp.append(-slopes[0] * (m == 1), -model.penalty * stretch)
    if m > 1:
        loose = LOOSE * jnp.sqrt(jnp.sum(slopes**2, axis=1).max())
        terms = jnp.column_stack([slopes, jnp.zeros(m, dtype), jnp.full(m, -loose)])
        matrix, y = jnp.vstack([jnp.pad(matrix, [(0, 0), (0, 1)]), terms]), jnp.append(y, -loose)
        upper, slack = jnp.append(upper, -model.terms), jnp.pad(slack, (0, m))
    polyhedron = Polyhedron(matrix, jnp.full_like(upper, -jnp.inf), upper, slack)
    return polyhedron, polyhedra.unbound(y, len(matrix) + more)


def _parts(model: Model, multipliers: Array) -> tuple[Array, Array]:
    """Split the multipliers into those of the terms and those of the rows."""
    count, lone = len(model.values), len(model.terms) == 1
    return jnp.ones_like(model.terms) if lone else multipliers[count + 1 :], multipliers[:count]


def _no_step(model: Model) -> Step:
    d, shares, multipliers = map(jnp.zeros_like, (model.lower, model.terms, model.values))
    return Step(d, shares, multipliers, d, d > 0, d[0])
