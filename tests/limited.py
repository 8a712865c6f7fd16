"""Constrained problems of one shape, so that they share the solver's compiled code."""

import jax.numpy as jnp

import swa_jax as swa

CORNER = 3**-0.5  # Each component of the point of the unit ball with the largest sum.


def square(x):
    return jnp.sum(x**2)


def downhill(x, *_):
    return -jnp.sum(x)


def ball(x, radius=1):
    return square(x) - radius**2


def limited(fun=downhill, ineq=None, eq=None, lower=-3, upper=3, args=(), **more):
    """Of 3 variables, with 2 inequalities and 3 equalities. Any that is not given holds."""

    def padded(function, size, filler):
        def all_of(x, *args):
            values = jnp.ravel(jnp.asarray(function(x, *args))) if function else x[:0]
            return jnp.pad(values, (0, size - len(values)), constant_values=filler)

        return all_of

    given = {"ineq": padded(ineq, 2, -1), "eq": padded(eq, 3, 0)}
    return swa.Problem(fun, lower, upper, args, shape=3, **given, **more)
