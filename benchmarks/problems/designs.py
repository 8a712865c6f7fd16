"""Problems with constraints or integers, and their best known values."""

import itertools
from collections.abc import Callable
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
import pymoo.gradient
from pymoo.problems import get_problem
from scipy.optimize import LinearConstraint, milp
from scipy.stats import ortho_group


class Design(NamedTuple):
    name: str
    fun: Callable[[Any], tuple[Any, Any, Any]]  # The value, the inequalities and the equalities.
    lower: np.ndarray
    upper: np.ndarray
    best: float
    integer: Any = False
    margin: float = 1e-4  # By which a success may miss the best value.

    @property
    def target(self) -> float:
        return self.best + self.margin


NONE = np.zeros(0)
# Where pymoo's best point relaxes the equalities, or is not the best known.
EXACT = {
    "g13": 0.0539498478,
    "g14": -47.7610908594,
    "g15": 961.7151721,
    "g17": 8853.5398748,
    "g18": -0.8660254038,
    "g21": 193.786925,
}


def from_pymoo(name: str, best: float = np.nan) -> Design:
    problem = get_problem(name)

    def fun(x: Any) -> tuple[Any, Any, Any]:
        out: dict[str, Any] = {}
        pymoo.gradient.activate("jax")
        try:
            problem._evaluate(x[None], out)
        finally:
            pymoo.gradient.deactivate()
        value, ineq, eq = (jnp.asarray(out.get(part, NONE)).ravel() for part in "FGH")
        return value.squeeze(), ineq, eq

    return Design(name, fun, problem.xl.astype(float), problem.xu.astype(float), best)


def cec2006() -> list[Design]:
    """All but g20 and g22, of which no feasible point or no optimum is known."""

    def g11(x: Any) -> tuple[Any, Any, Any]:
        """pymoo has its equality as an inequality."""
        return x[0] ** 2 + (x[1] - 1) ** 2, NONE, x[1:] - x[0] ** 2

    def g12(x: Any) -> tuple[Any, Any, Any]:
        """The nearest of its 729 balls is found by rounding."""
        inside = jnp.sum((x - jnp.clip(jnp.round(x), 1, 9)) ** 2, keepdims=True) - 0.0625
        return jnp.sum((x - 5) ** 2) / 100 - 1, inside, NONE

    designs = []
    for name in (f"g{i}" for i in range(1, 25) if i not in (20, 22)):
        best = EXACT.get(name, float(get_problem(name).pareto_front().ravel()[0]))
        design = from_pymoo(name, best)
        designs.append(design._replace(fun={"g11": g11, "g12": g12}.get(name, design.fun)))
    return designs


def spread_points(count: int, best: float) -> Design:
    """Points in the unit square, as far apart as can be. The last variable is that distance."""
    i, j = np.triu_indices(count, 1)

    def fun(x: Any) -> tuple[Any, Any, Any]:
        points = x[:-1].reshape(count, 2)
        return -x[-1], x[-1] ** 2 - jnp.sum((points[i] - points[j]) ** 2, axis=1), NONE

    size = 2 * count + 1
    return Design(f"{count} points in a square", fun, np.zeros(size), np.ones(size), -best)


def packed_circles(name: str, radii: np.ndarray, best: float) -> Design:
    """Circles in the smallest circle, whose radius is the last variable."""
    (i, j), room = np.triu_indices(len(radii), 1), 2 * np.linalg.norm(radii)

    def fun(x: Any) -> tuple[Any, Any, Any]:
        centres = x[:-1].reshape(-1, 2)
        apart = (radii[i] + radii[j]) ** 2 - jnp.sum((centres[i] - centres[j]) ** 2, axis=1)
        inside = jnp.sum(centres**2, axis=1) - (x[-1] - radii) ** 2
        return x[-1], jnp.append(apart, inside), NONE

    lower = np.append(np.full(2 * len(radii), -room), radii.max())
    return Design(name, fun, lower, np.full_like(lower, room), best)


def rastrigin(z: Any) -> Any:
    return jnp.sum(z**2 + 10 - 10 * jnp.cos(2 * np.pi * z))


def ackley(z: Any) -> Any:
    ripples = jnp.exp(jnp.mean(jnp.cos(2 * np.pi * z)))
    return 20 + np.e - 20 * jnp.exp(-0.2 * jnp.sqrt(jnp.mean(z**2))) - ripples


def funnel(shape: Any, n: int, ineq: int, eq: int, cuts: int = 0) -> Design:
    """A turned funnel on random planes, of which the equalities and a tenth of the others pass
    through the best point. The `cuts` keep that point one ripple away from the funnel's bottom."""
    rng = np.random.default_rng(n)
    turn, best = ortho_group.rvs(n, random_state=rng), rng.uniform(-3, 3, n)
    offset = 1.0 * (np.arange(n) < cuts)
    walls, planes = rng.normal(size=(ineq, n)), rng.normal(size=(eq, n))
    room = np.where(np.arange(ineq) < ineq // 10, 0, rng.uniform(0, 3 * n**0.5, ineq))
    walls, room = np.vstack([walls, -turn[:cuts]]), np.append(room, np.zeros(cuts))

    def fun(x: Any) -> tuple[Any, Any, Any]:
        return shape(turn @ (x - best) + offset), walls @ (x - best) - room, planes @ (x - best)

    name = f"{shape.__name__.title()}, n = {n}, {ineq + cuts} ineq, {eq} eq" + ", cut" * bool(cuts)
    return Design(name, fun, np.full(n, -5.12), np.full(n, 5.12), float(shape(offset)))


def rugged() -> list[Design]:
    return [
        spread_points(10, 0.421279543983903),
        spread_points(15, 0.341081377402109),
        spread_points(20, 0.286611652351682),
        spread_points(24, 0.254333095030250),
        packed_circles("19 equal circles", np.ones(19), 4.863703305),
        packed_circles("Circles of radius 1 to 8", np.arange(1.0, 9), 16.221746677),
        funnel(rastrigin, 20, 0, 5),
        funnel(rastrigin, 30, 20, 3, cuts=5),
        funnel(rastrigin, 50, 200, 0),
        funnel(ackley, 40, 50, 10),
    ]


def pressure_vessel() -> Design:
    def fun(x: Any) -> tuple[Any, Any, Any]:
        shell, head, r, length = x[0] / 16, x[1] / 16, x[2], x[3]
        cost = 0.6224 * shell * r * length + 1.7781 * head * r**2
        cost += 3.1661 * shell**2 * length + 19.84 * shell**2 * r
        volume = np.pi * r**2 * (length + 4 / 3 * r)
        return cost, jnp.stack([0.0193 * r - shell, 0.00954 * r - head, 1296000 - volume]), NONE

    box = np.array([[1.0, 1, 10, 10], [99, 99, 200, 200]])
    return Design("Pressure vessel", fun, *box, 6059.714335, np.arange(4) < 2)


def gear_train() -> Design:
    """Any of thousands of points is within 1e-4, so its margin is relative."""

    def fun(x: Any) -> tuple[Any, Any, Any]:
        return (1 / 6.931 - x[0] * x[1] / (x[2] * x[3])) ** 2, NONE, NONE

    return Design("Gear train", fun, np.full(4, 12.0), np.full(4, 60.0), 2.700857e-12, True, 3e-16)


def ellipsoid(on_lattice: bool, n: int = 20, seed: int = 0) -> Design:
    rng, whole = np.random.default_rng(seed), np.arange(n) < n // 2
    root = np.logspace(0, 2, n)[:, None] * ortho_group.rvs(n, random_state=rng)
    centre = rng.uniform(-6, 6, n)
    centre = np.where(whole & on_lattice, np.round(centre), centre)
    reduced = np.linalg.inv(np.linalg.inv(root.T @ root)[np.ix_(whole, whole)])
    best = _closest(np.linalg.cholesky(reduced).T, centre[whole])

    def fun(x: Any) -> tuple[Any, Any, Any]:
        return jnp.sum((root @ (x - centre)) ** 2), NONE, NONE

    name = f"Ellipsoid, n = {n}, centre {'on' if on_lattice else 'off'} the lattice"
    return Design(name, fun, np.full(n, -10.0), np.full(n, 10.0), best, whole)


def _closest(upper: np.ndarray, centre: np.ndarray) -> float:
    """The least |upper (z - centre)|^2 over whole z, by enumeration from the last entry."""

    def search(i: int, z: np.ndarray, spent: float, best: float) -> float:
        if i < 0:
            return spent
        middle = centre[i] - upper[i, i + 1 :] @ (z - centre)[i + 1 :] / upper[i, i]
        for z[i] in sorted(np.round(middle) + np.arange(-6, 7), key=lambda a: abs(a - middle)):
            if (cost := spent + (upper[i, i] * (z[i] - middle)) ** 2) < best:
                best = min(best, search(i - 1, z, cost, best))
        return best

    return search(len(centre) - 1, np.zeros_like(centre), 0, np.inf)


def knapsack(n: int = 40, limits: int = 3, seed: int = 0) -> Design:
    rng = np.random.default_rng(seed)
    weights = rng.integers(1, 100, (limits, n))
    worth, room = weights.mean(axis=0) + rng.uniform(0, 30, n), weights.sum(axis=1) // 2
    fits = LinearConstraint(weights, ub=room)
    exact = {"integrality": np.ones(n), "bounds": (0, 1), "options": {"mip_rel_gap": 0}}
    best = milp(-worth, constraints=fits, **exact).fun

    def fun(x: Any) -> tuple[Any, Any, Any]:
        return -worth @ x, weights @ x - room, NONE

    return Design(f"Knapsack, {n} items, {limits} limits", fun, np.zeros(n), np.ones(n), best, True)


def spin_glass(n: int = 20, seed: int = 0) -> Design:
    couplings = np.triu(np.random.default_rng(seed).normal(size=(n, n)), 1)
    spins = 2.0 * (np.arange(2 ** (n - 1))[:, None] >> np.arange(n) & 1) - 1

    def fun(x: Any) -> tuple[Any, Any, Any]:
        return (2 * x - 1) @ couplings @ (2 * x - 1), NONE, NONE

    best = np.sum(spins @ couplings * spins, axis=1).min()
    return Design(f"Spin glass, {n} bits", fun, np.zeros(n), np.ones(n), best, True)


def best_subset(n: int = 12, most: int = 4, seed: int = 0) -> Design:
    """Least squares with a few of n correlated columns. A bit switches each coefficient on."""
    rng = np.random.default_rng(seed)
    columns, y = rng.normal(size=(30, n)) + rng.normal(size=(30, 1)), rng.normal(size=30)
    subsets = itertools.combinations(range(n), most)
    best = min(np.linalg.lstsq(columns[:, list(subset)], y)[1][0] for subset in subsets)

    def fun(x: Any) -> tuple[Any, Any, Any]:
        w, on = x[:n], x[n:]
        limits = jnp.hstack([w - 3 * on, -w - 3 * on, on.sum() - most])
        return jnp.sum((columns @ w - y) ** 2), limits, NONE

    box = np.repeat([[-3.0, 0], [3, 1]], n, axis=1)
    return Design(f"Best {most} of {n} columns", fun, *box, best, np.arange(2 * n) >= n)


def catalogue(parts: int = 6, kinds: int = 12, seed: int = 0) -> Design:
    """Each whole variable is an index, so its slope is 0. A real one must suit each choice."""
    rng = np.random.default_rng(seed)
    price, size = rng.uniform(0, 1, (parts, kinds)), rng.uniform(-2, 2, (parts, kinds))

    def fun(x: Any) -> tuple[Any, Any, Any]:
        chosen = np.arange(parts), x[:parts].astype(int)
        misfit = x[parts:] - jnp.asarray(size)[chosen]
        return jnp.sum(jnp.asarray(price)[chosen] + misfit**2), NONE, NONE

    box = np.repeat([[0.0, -3], [kinds - 1, 3]], parts, axis=1)
    name = f"Catalogue, {parts} parts of {kinds} kinds"
    return Design(name, fun, *box, price.min(axis=1).sum(), np.arange(2 * parts) < parts)


def mixed() -> list[Design]:
    named = [pressure_vessel(), gear_train(), ellipsoid(True), ellipsoid(False)]
    return [*named, knapsack(), spin_glass(), best_subset(), catalogue()]


def fronts() -> list[Design]:
    names = "bnh", "osy", "tnk", "welded_beam", "carside", "srn", "truss2d", "ctp1", "ctp2"
    return [from_pymoo(name) for name in (*names, "c2dtlz2", "c3dtlz4")]
