"""The optimality conditions at a point, linearised.

Everything is one kind of problem: minimise max_j w_j (f_j - z_j) within the box and the
constraints. One objective is the case of one term. Near a solution the same terms stay equal, the
same constraints bind and the same variables stay on their bounds. That set is its face.
"""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array
from jax.lax import stop_gradient

from swa_jax._derivatives.linear import Operator
from swa_jax._linalg import factors, random_bits
from swa_jax._linalg.arrays import choose, contract, peak
from swa_jax._linalg.elimination import echelon
from swa_jax._problem.objective import Objective


class Subproblem(NamedTuple):
    objective: Objective
    weights: Array  # (m,)
    ideal: Array  # (m,)

    def terms(self, x: Array) -> Array:
        """Return the terms, followed by the constraints."""
        return self._weighted(self.objective.value(x).reshape(-1), self.ideal)

    def slopes(self, x: Array) -> Array:
        """Return the gradients of the same, as rows."""
        slopes = self.objective.slopes(x).reshape(-1, len(x))
        return jax.vmap(self._weighted, (1, None), 1)(slopes, 0 * self.ideal)

    def lagrangian_slope(self, x: Array, shares: Array) -> tuple[Array, Array]:
        """Return the gradient of the sum of `terms` times `shares`, and those terms."""
        terms, pull_back = jax.vjp(self.terms, x)
        return pull_back(shares)[0], terms

    def _weighted(self, values: Array, ideal: Array) -> Array:
        fun, limits = jnp.split(values, [len(self.weights)])
        return jnp.append(self.weights * (fun - ideal), limits)


class Face(NamedTuple):
    """What stays the same under a small change of the problem."""

    active: Array  # The terms that are equal and largest, (m,).
    binding: Array  # What brings each binding constraint to the terms' scale, and 0 for the others.
    widths: Array  # Of the free variables, and 0 for the others. It makes steps free of units.
    on_lower: Array
    on_upper: Array

    def scaled(self, slope: Array) -> Array:
        """Return a slope per width of the free variables, and 0 for the others."""
        return jnp.where(self.widths > 0, slope * self.widths, 0)

    def imbalance(self, values: Array) -> Array:
        """Return the active terms' differences from their mean, and the binding constraints."""
        m, active = len(self.active), self.active.astype(values.dtype)
        terms = jnp.where(self.active & (active.sum() > 1), values[:m], 0)
        limits = self.binding * jnp.where(self.binding > 0, values[m:], 0)
        return jnp.append(active * (terms - terms.sum() / active.sum()), limits)


class Model(NamedTuple):
    """The conditions on a face. A step is measured in the widths of the free variables."""

    face: Face
    terms: Array
    shares: Array  # The multipliers of the terms and of the constraints.
    slope: Array  # Of the Lagrangian, in all variables and in their own units,
    curvature: Callable[[Array], Array]  # and the product with its Hessian.
    rows: (
        Array | None
    )  # The Jacobian of `Face.imbalance`. A lone term without constraints has none.
    inverse: Array | None  # Its pseudo-inverse.

    def hessian(self, step: Array) -> Array:
        return self.face.scaled(self.curvature(self.face.widths * step))

    def project(self, step: Array) -> Array:
        """Return the part of a step that stays on the face."""
        free = self.face.widths > 0
        if self.rows is None or self.inverse is None:
            return jnp.where(free, step, 0)
        vertex = self.ranks().sum() > free.sum() - 0.5
        normal = contract("nj,j->n", self.inverse, contract("jn,n->j", self.rows, step))
        return jnp.where(free & ~vertex, step - normal, 0)

    def ranks(self) -> Array:
        """Return 1 for each independent row, and a share of 1 for those that repeat each other."""
        if self.rows is None or self.inverse is None:
            return jnp.zeros_like(self.shares)
        return contract("jn,nj->j", self.rows, self.inverse)

    def reaction(self, slope: Array) -> Array:
        """Return the change in `shares` that best cancels this slope of the free variables."""
        return _reaction(self.face, self.inverse, slope)

    def probe(self) -> Array:
        """Return a step of about unit size that has no relation to the problem."""
        words = random_bits.bits(jnp.arange(2, dtype=jnp.uint32), self.slope.shape)
        return random_bits.bell(words, self.slope.dtype) / 4 + 1

    def size(self) -> Array:
        """Return a typical size of the Hessian, or 1 if it has none."""
        size = stop_gradient(peak(self.hessian(self.probe())))
        return jnp.where(size > 0, size, 1)

    def newton_step(
        self, slope: Array, terms: Array, solve: Callable[[Operator, Array], Array]
    ) -> Array:
        """Return the step that cancels this slope of the Lagrangian and these terms' imbalance.

        This is the null-space method: the shortest step back onto the face, and then one along it.
        """
        slope, back, size = self.face.scaled(slope), 0, 1
        if self.inverse is not None:
            back = -contract("nj,j->n", self.inverse, self.face.imbalance(terms))
            slope, size = slope + self.hessian(back), self.size()

        def reduced(step: Array) -> Array:
            """Apply the operator within the face.

            Across the face it is a multiple of the identity, since rounding strays there.
            """
            along = self.project(step)
            return self.project(self.hessian(along)) + size * (step - along)

        return back - self.project(solve(reduced, self.project(slope)))


def linearise(problem: Subproblem, x: Array, face: Face, one_term: bool) -> Model:
    """Return the conditions at x, with the multipliers that leave the least slope."""
    active = face.active.astype(x.dtype)
    shares, rows, inverse = jnp.append(active / active.sum(), 0 * face.binding), None, None
    if not one_term or len(face.binding):
        slopes = jax.vmap(face.scaled)(problem.slopes(x))
        rows = jax.vmap(face.imbalance, in_axes=1, out_axes=1)(slopes)
        inverse = _inverse(rows, problem.objective.eps, one_term)
        mean = contract("j,jn->n", shares, choose(shares > 0, slopes, 0))
        shares += _reaction(face, inverse, mean)
    slope, curvature, terms = jax.linearize(
        lambda x: problem.lagrangian_slope(x, shares), x, has_aux=True
    )
    return Model(face, terms, shares, slope, curvature, rows, inverse)


def _inverse(rows: Array, eps: float, one_term: bool) -> Array:
    """Return the map to the shortest step. Which constraints repeat others is free of units.

    Several terms must share the blame for a dependent row, and elimination gives it to the last.
    """
    if not one_term:
        return factors.pseudo_inverse(rows, eps**0.5)
    weights = echelon(stop_gradient(rows), eps**0.5).weights
    reduced = contract("ij,jn->in", weights, rows)
    return contract("ni,ij->nj", factors.pseudo_inverse(reduced, eps**0.5), weights)


def _reaction(face: Face, inverse: Array | None, slope: Array) -> Array:
    if inverse is None:
        return jnp.zeros(1, slope.dtype)
    return -face.imbalance(contract("nj,n->j", inverse, slope))
