"""The step of a constrained descent: the d that minimises

    max_j (terms_j + slopes_j . d)  +  d . H^-1 d / 2  +  penalty * t,

where values + rows @ d <= t, t >= 0 and lower <= d <= upper. Thanks to the elastic t there is one.
In coordinates in which H is the identity, it is the nearest point of a polyhedron.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from swa_jax._methods.descent import lattice as lattices
from swa_jax._methods.descent.curvature import Curvature, Dense
from swa_jax._methods.descent.lattice import Lattice
from swa_jax._numerics import polyhedra
from swa_jax._numerics.arrays import contract, divide, finite_or_zero
from swa_jax._numerics.factors import cholesky
from swa_jax._numerics.polyhedra import Foot, Polyhedron

PASSES = 12  # Guesses at the rows that matter, and at the variables that a bound holds.
RELEASING_PASSES = 5  # After these a held variable stays held, so that the guesses cannot cycle.
ROWS_PER_VARIABLE = 3  # Of very many rows, a pass takes so many.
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
        """Of each row."""
        return self.values + contract("in,n->i", self.rows, d) - self.slack

    def among(self, index: Any) -> "Model":
        values, rows, slack = (each[index] for each in (self.values, self.rows, self.slack))
        return self._replace(values=values, rows=rows, slack=slack)


class Step(NamedTuple):
    d: Array
    shares: Array  # The multipliers of the terms,
    multipliers: Array  # of the rows,
    holding: Array  # and of the bounds.
    ventured: Array  # A mask of the whole variable that moved against the model's advice.
    hope: Array  # What a step would gain if no variable had to be whole.


def is_dense(n: int, count: int) -> bool:
    """Whether to keep the whole of H. Then bounds are rows too, and the step is exact."""
    return n <= max(200, 3 * count)


def solve(model: Model, curvature: Curvature, pull: Array, lattice: Lattice | None) -> Step:
    """`pull` is a guess at the slope of the Lagrangian."""
    if isinstance(curvature.memory, Dense):
        return _with_rows_that_matter(model, cholesky(curvature.memory.matrix), lattice)
    step = _with_held_variables(model, curvature, pull)
    if lattice is None:
        return step
    lower, upper = lattice.rounded(step.d, model.lower, model.upper)
    return _with_held_variables(model._replace(lower=lower, upper=upper), curvature, pull)


def _with_rows_that_matter(model: Model, factor: Array, lattice: Lattice | None) -> Step:
    count, n = model.rows.shape
    if count <= 3 * (most := ROWS_PER_VARIABLE * n + 16):
        return _exactly(model, factor, lattice)

    def again(loop: tuple[Array, Step, Array]) -> tuple[Array, Step, Array]:
        passes, step, _ = loop
        excess = jnp.where(step.multipliers > 0, jnp.inf, model.excess(step.d))
        chosen = jax.lax.top_k(excess.astype(jnp.float32), most)[1]
        step = _exactly(model.among(chosen), factor, lattice)
        excess = model.excess(step.d)
        missed = excess.max() > jnp.maximum(excess[chosen].max(), 0)
        multipliers = jnp.zeros_like(excess).at[chosen].set(step.multipliers)
        return passes + 1, step._replace(multipliers=multipliers), missed

    first = jnp.int32(0), _no_step(model), jnp.ones((), bool)
    return jax.lax.while_loop(lambda loop: loop[2] & (loop[0] < PASSES), again, first)[1]


def _exactly(model: Model, factor: Array, lattice: Lattice | None) -> Step:
    """With d = factor @ y."""
    slopes, rows = (contract("in,nj->ij", each, factor) for each in (model.slopes, model.rows))
    own, foot = _polyhedron(model, slopes, rows, len(factor))
    bounds = jnp.pad(factor, [(0, 0), (0, len(foot.y) - len(factor))])
    bounds = Polyhedron(bounds, model.lower, model.upper, jnp.zeros_like(model.lower))
    polyhedron = jax.tree.map(lambda *parts: jnp.concatenate(parts), bounds, own)
    foot, step = polyhedra.nearest(polyhedron, foot, len(factor) + len(rows)), _no_step(model)

    def judge(foot: Foot) -> tuple[Array, Array]:
        y = foot.y[: len(factor)]
        d = contract("nj,j->n", factor, y)
        return model.rise(d) + jnp.sum(y**2) / 2, model.penalty * model.excess(d).max(initial=0)

    if lattice is not None:
        present = model.penalty * model.excess(step.d).max(initial=0)
        hope = present - sum(judge(foot))
        foot, ventured = lattices.search(lattice, polyhedron, foot, judge, present)
        step = step._replace(ventured=ventured, hope=hope)
    holding, others = jnp.split(foot.multipliers(len(polyhedron.rows)), [len(factor)])
    d, (shares, multipliers) = contract("ij,j->i", bounds.rows, foot.y), _parts(model, others)
    # A variable that a bound holds must come to lie exactly on it.
    d = jnp.where(holding > 0, model.upper, jnp.where(holding < 0, model.lower, d))
    if lattice is not None:
        d = jnp.where(lattice.spacing > 0, contract("ij,j->i", bounds.rows, foot.y), d)
    return step._replace(d=d, shares=shares, multipliers=multipliers, holding=holding)


def _with_held_variables(model: Model, curvature: Curvature, pull: Array) -> Step:
    """The rows are few, so the step lies in the span of H times each."""
    lower, upper, m = model.lower, model.upper, len(model.terms)
    both = jnp.vstack([model.slopes, model.rows])
    diagonal = curvature.axes.scale * curvature.axes.softness

    def beyond(d: Array) -> Array:
        return (d <= lower) | (d >= upper)

    def again(loop: tuple[Array, Step, Array, Array]) -> tuple[Array, Step, Array, Array]:
        passes, step, wish, _ = loop
        held = beyond(wish)
        moved = jnp.where(held, jnp.clip(wish, lower, upper), 0)
        free = jnp.where(held[None], 0, both)
        turned = jnp.where(held[None], 0, finite_or_zero(jax.vmap(curvature.times)(free)))
        root, changes = _root(contract("in,jn->ij", free, turned)), contract("in,n->i", both, moved)
        terms = model.terms + changes[:m]
        rest = model._replace(terms=terms - terms.max(), values=model.values + changes[m:])
        polyhedron, foot = _polyhedron(rest, root[:m], root[m:], 0)
        foot = polyhedra.nearest(polyhedron, foot, len(model.rows))
        shares, multipliers = _parts(model, foot.multipliers(len(polyhedron.rows)))

        weights = jnp.concatenate([shares, multipliers])
        released = jnp.where(
            passes < RELEASING_PASSES, -diagonal * contract("i,in->n", weights, both), wish
        )
        wish = jnp.where(held, released, -contract("i,in->n", weights, turned))
        d = jnp.where(held, moved, jnp.clip(wish, lower, upper))
        step = step._replace(d=d, shares=shares, multipliers=multipliers)
        return (
            passes + 1,
            step,
            wish,
            jnp.any(jnp.clip(wish, lower, upper) != d)
            | jnp.any(beyond(wish) & ~held & (wish != d)),
        )

    # At first only a variable that lies on its bound is held, so that the rows keep their freedom.
    wish = jnp.where(((lower == 0) & (pull > 0)) | ((upper == 0) & (pull < 0)), 0, lower + upper)
    first = jnp.int32(0), _no_step(model), wish / 2, jnp.ones((), bool)
    return jax.lax.while_loop(lambda loop: loop[3] & (loop[0] < PASSES), again, first)[1]


def _root(gram: Array) -> Array:
    """Vectors with these products, to within rounding."""
    lengths = jnp.sqrt(jnp.maximum(jnp.diag(gram), 0))
    ridge = 4 * len(gram) * jnp.finfo(gram.dtype).eps * jnp.eye(len(gram), dtype=gram.dtype)
    return lengths[:, None] * cholesky(
        divide(divide(gram, lengths[:, None]), lengths[None]) + ridge
    )


def _polyhedron(model: Model, slopes: Array, rows: Array, more: int) -> tuple[Polyhedron, Foot]:
    """From whitened slopes and rows, with room for `more` rows in the foot.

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
    """Those of the terms and those of the rows."""
    count, lone = len(model.values), len(model.terms) == 1
    return jnp.ones_like(model.terms) if lone else multipliers[count + 1 :], multipliers[:count]


def _no_step(model: Model) -> Step:
    d, shares, multipliers = map(jnp.zeros_like, (model.lower, model.terms, model.values))
    return Step(d, shares, multipliers, d, d > 0, d[0])
