"""Test functions from the literature on global optimization, in NumPy, of 2 to 6 variables.

Most are in the survey of Jamil and Yang (2013), with the boxes that it gives. Within each kind they
take turns: the defaults may be tuned on one half, and the other is only reported.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
from numpy import abs, cos, e, exp, floor, log, pi, sin, sqrt

Formula = Callable[[np.ndarray], Any]


class Function(NamedTuple):
    name: str
    kind: str
    formula: Formula
    lower: np.ndarray
    upper: np.ndarray
    best: np.ndarray  # A global minimiser, whose value is within 1e-7 of the least.

    @property
    def least(self) -> float:
        return float(self.formula(self.best))

    def instance(self, seed: int) -> tuple[Formula, np.ndarray]:
        """Return it shifted, and its bounds as rows.

        Many are lower outside their box. So the box moves along, and one side of each range is
        cut back, which takes the minimum away from the centre.
        """
        shift, cut = np.random.default_rng(seed).uniform(-0.6, 0.6, (2, len(self.best)))
        lower = self.lower + np.maximum(cut, 0) * (self.best - self.lower)
        upper = self.upper + np.minimum(cut, 0) * (self.upper - self.best)
        shift *= upper - lower

        def shifted(x: np.ndarray) -> float:
            with np.errstate(all="ignore"):
                return float(self.formula(np.clip(x - shift, lower, upper)))

        return shifted, np.column_stack([lower + shift, upper + shift])


FUNCTIONS: list[Function] = []


def listed(kind: str, lower: Any, upper: Any, best: Any) -> Callable[[Formula], Formula]:
    def add(formula: Formula) -> Formula:
        arrays = np.broadcast_arrays(*(np.array(each, float) for each in (lower, upper, best)))
        FUNCTIONS.append(Function(formula.__name__, kind, formula, *arrays))
        return formula

    return add


def halves() -> dict[str, list[Function]]:
    return {"tuned on": FUNCTIONS[::2], "held out": FUNCTIONS[1::2]}


def _counted(x: np.ndarray) -> np.ndarray:
    return np.arange(1, len(x) + 1)


@listed("valleys", -4.5, 4.5, [3, 0.5])
def beale(x: np.ndarray) -> float:
    return np.sum(([1.5, 2.25, 2.625] - x[0] * (1 - x[1] ** np.arange(1, 4))) ** 2)


@listed("valleys", -10, 10, [1] * 4)
def colville(x: np.ndarray) -> float:
    a, b, c, d = x
    coupled = 10.1 * ((b - 1) ** 2 + (d - 1) ** 2) + 19.8 * (b - 1) * (d - 1)
    return 100 * (a * a - b) ** 2 + (a - 1) ** 2 + (c - 1) ** 2 + 90 * (c * c - d) ** 2 + coupled


@listed("valleys", -30, 30, [1] * 5)
def rosenbrock(x: np.ndarray) -> float:
    return np.sum(100 * (x[1:] - x[:-1] ** 2) ** 2 + (x[:-1] - 1) ** 2)


@listed("valleys", -4, 5, [0] * 4)
def powell(x: np.ndarray) -> float:
    a, b, c, d = x
    return (a + 10 * b) ** 2 + 5 * (c - d) ** 2 + (b - 2 * c) ** 4 + 10 * (a - d) ** 4


@listed("valleys", -10, 10, [1, 0, 0])
def helical_valley(x: np.ndarray) -> float:
    turn = np.arctan2(x[1], x[0]) / (2 * pi)
    return 100 * ((x[2] - 10 * turn) ** 2 + (np.hypot(*x[:2]) - 1) ** 2) + x[2] ** 2


@listed("valleys", -10, 10, 2.0 ** (2.0 ** -np.arange(5) - 1))
def dixon_price(x: np.ndarray) -> float:
    return (x[0] - 1) ** 2 + np.sum(_counted(x)[1:] * (2 * x[1:] ** 2 - x[:-1]) ** 2)


@listed("valleys", -5, 10, [0] * 6)
def zakharov(x: np.ndarray) -> float:
    return x @ x + (_counted(x) @ x / 2) ** 2 + (_counted(x) @ x / 2) ** 4


@listed("valleys", 0, 20, [1, 10, 1, 5])
def biggs(x: np.ndarray) -> float:
    t = np.arange(1, 11) / 10
    model = x[2] * exp(-t * x[0]) - x[3] * exp(-t * x[1])
    return np.sum((model - exp(-t) + 5 * exp(-10 * t)) ** 2)


@listed("wells", [-5, 0], [10, 15], [pi, 2.275])
def branin(x: np.ndarray) -> float:
    a, b = x
    return (b - 5.1 * a * a / (4 * pi**2) + 5 * a / pi - 6) ** 2 + (10 - 1.25 / pi) * cos(a) + 10


@listed("wells", -2, 2, [0, -1])
def goldstein_price(x: np.ndarray) -> float:
    a, b = x
    first = 1 + (a + b + 1) ** 2 * (19 - 14 * (a + b) + 3 * (a + b) ** 2)
    c = 2 * a - 3 * b
    return first * (30 + c * c * (18 - 16 * c + 3 * c * c))


def _hartmann(x: np.ndarray, sharpness: Any, centres: Any) -> float:
    squares = np.sum(sharpness * (x - np.array(centres) / 1e4) ** 2, axis=1)
    return -exp(-squares) @ [1, 1.2, 3, 3.2]


@listed("wells", 0, 1, [0.114589, 0.555649, 0.852547])
def hartmann_3(x: np.ndarray) -> float:
    centres = [[3689, 1170, 2673], [4699, 4387, 7470], [1091, 8732, 5547], [381, 5743, 8828]]
    return _hartmann(x, [[3, 10, 30], [0.1, 10, 35]] * 2, centres)


@listed("wells", 0, 1, [0.201690, 0.150011, 0.476874, 0.275332, 0.311652, 0.657301])
def hartmann_6(x: np.ndarray) -> float:
    sharpness = [
        [10, 3, 17, 3.5, 1.7, 8],
        [0.05, 10, 17, 0.1, 8, 14],
        [3, 3.5, 1.7, 10, 17, 8],
        [17, 8, 0.05, 10, 0.1, 14],
    ]
    centres = [
        [1312, 1696, 5569, 124, 8283, 5886],
        [2329, 4135, 8307, 3736, 1004, 9991],
        [2348, 1451, 3522, 2883, 3047, 6650],
        [4047, 8828, 8732, 5743, 1091, 381],
    ]
    return _hartmann(x, sharpness, centres)


def _shekel(x: np.ndarray, wells: int) -> float:
    first = [4, 1, 8, 6, 3, 2, 5, 8, 6, 7], [4, 1, 8, 6, 7, 9, 5, 1, 2, 3.6]
    last = [4, 1, 8, 6, 3, 2, 3, 8, 6, 7], [4, 1, 8, 6, 7, 9, 3, 1, 2, 3.6]
    floors = np.array([1, 2, 2, 4, 4, 6, 3, 7, 5, 5]) / 10
    return -np.sum(1 / (np.sum((x - np.transpose(first + last)) ** 2, axis=1) + floors)[:wells])


@listed("wells", 0, 10, [4.000037, 4.000133, 4.000037, 4.000133])
def shekel_5(x: np.ndarray) -> float:
    return _shekel(x, 5)


@listed("wells", 0, 10, [4.000747, 4.000593, 3.999663, 3.999510])
def shekel_10(x: np.ndarray) -> float:
    return _shekel(x, 10)


@listed("wells", -2 * pi, 2 * pi, [4.701043, 3.152938])
def bird(x: np.ndarray) -> float:
    a, b = x
    return sin(a) * exp((1 - cos(b)) ** 2) + cos(b) * exp((1 - sin(a)) ** 2) + (a - b) ** 2


@listed("wells", 0, 10, [2.002992, 1.006096])
def langermann(x: np.ndarray) -> float:
    squares = np.sum((x - [[3, 5], [5, 2], [2, 1], [1, 4], [7, 9]]) ** 2, axis=1)
    return -(exp(-squares / pi) * cos(pi * squares)) @ [1, 2, 5, 2, 3]


@listed("wells", -5, 5, [-2.903534] * 5)
def styblinski_tang(x: np.ndarray) -> float:
    return np.sum(x**4 - 16 * x**2 + 5 * x) / 2


@listed("wells", -500, 500, [420.968746] * 4)
def schwefel(x: np.ndarray) -> float:
    return -x @ sin(sqrt(abs(x)))


@listed("wells", -512, 512, [512, 404.231805])
def eggholder(x: np.ndarray) -> float:
    a, b = x[0], x[1] + 47
    return -b * sin(sqrt(abs(a / 2 + b))) - a * sin(sqrt(abs(a - b)))


@listed("wells", -10, 10, [8.055023, 9.664590])
def holder_table(x: np.ndarray) -> float:
    return -abs(sin(x[0]) * cos(x[1]) * exp(abs(1 - np.hypot(*x) / pi)))


@listed("wells", -10, 10, [-7.083506, 4.858057])
def shubert(x: np.ndarray) -> float:
    j = np.arange(1, 6)
    return np.prod(cos((j + 1) * x[:, None] + j) @ j)


@listed("wells", 0, 10, [7.917053] * 4)
def alpine_2(x: np.ndarray) -> float:
    return -np.prod(sqrt(x) * sin(x))


@listed("ripples", -5.12, 5.12, [0] * 5)
def rastrigin(x: np.ndarray) -> float:
    return np.sum(x**2 + 10 - 10 * cos(2 * pi * x))


@listed("ripples", -35, 35, [0] * 4)
def ackley(x: np.ndarray) -> float:
    return 20 + e - 20 * exp(-0.2 * sqrt(np.mean(x**2))) - exp(np.mean(cos(2 * pi * x)))


@listed("ripples", -100, 100, [0] * 2)
def griewank(x: np.ndarray) -> float:
    return x @ x / 4000 - np.prod(cos(x / sqrt(_counted(x)))) + 1


@listed("ripples", -10, 10, [1] * 5)
def levy(x: np.ndarray) -> float:
    w = (x + 3) / 4
    ends = sin(pi * w[0]) ** 2 + (w[-1] - 1) ** 2 * (1 + sin(2 * pi * w[-1]) ** 2)
    return ends + np.sum((w[:-1] - 1) ** 2 * (1 + 10 * sin(pi * w[:-1] + 1) ** 2))


@listed("ripples", -5.12, 5.12, [0] * 2)
def drop_wave(x: np.ndarray) -> float:
    return -(1 + cos(12 * sqrt(x @ x))) / (x @ x / 2 + 2)


@listed("ripples", -100, 100, [0] * 2)
def schaffer_2(x: np.ndarray) -> float:
    return 0.5 + (sin(x[0] ** 2 - x[1] ** 2) ** 2 - 0.5) / (1 + x @ x / 1000) ** 2


@listed("ripples", -100, 100, [0] * 2)
def bohachevsky(x: np.ndarray) -> float:
    return x[0] ** 2 + 2 * x[1] ** 2 - 0.3 * cos(3 * pi * x[0]) - 0.4 * cos(4 * pi * x[1]) + 0.7


@listed("ripples", -100, 100, [0] * 2)
def salomon(x: np.ndarray) -> float:
    return 1 - cos(2 * pi * sqrt(x @ x)) + 0.1 * sqrt(x @ x)


@listed("ripples", -10, 10, [-0.02440308, 0.21061243])
def trefethen(x: np.ndarray) -> float:
    a, b = x
    waves = exp(sin(50 * a)) + sin(60 * exp(b)) + sin(70 * sin(a)) + sin(sin(80 * b))
    return waves - sin(10 * (a + b)) + x @ x / 4


@listed("ripples", -pi, pi, [0] * 3)
def wavy(x: np.ndarray) -> float:
    return 1 - np.mean(cos(10 * x) * exp(-(x**2) / 2))


@listed("fine ripples", -0.5, 0.5, [0] * 3)
def weierstrass(x: np.ndarray) -> float:
    k = np.arange(12)
    return np.sum((cos(2 * pi * 3.0**k * (x[:, None] + 0.5)) + 1) @ 0.5**k)


@listed("fine ripples", -100, 100, [0] * 3)
def schaffer_7(x: np.ndarray) -> float:
    s = np.hypot(x[:-1], x[1:])
    return np.mean(sqrt(s) * (1 + sin(50 * s**0.2) ** 2)) ** 2


@listed("fine ripples", -1, 1, [0] * 4)
def csendes(x: np.ndarray) -> float:
    return np.sum(x**6 * (2 + sin(1 / np.where(x == 0, 1, x))))


@listed("fine ripples", 0, 1, [0.1] * 2)
def ripple_1(x: np.ndarray) -> float:
    envelope = exp(-2 * log(2) * ((x - 0.1) / 0.8) ** 2)
    return -envelope @ (sin(5 * pi * x) ** 6 + 0.1 * cos(500 * pi * x) ** 2)


@listed("fine ripples", -500, 500, [0.9] * 3)
def trigonometric_2(x: np.ndarray) -> float:
    s = (x - 0.9) ** 2
    return 1 + np.sum(8 * sin(7 * s) ** 2 + 6 * sin(14 * s) ** 2 + s)


@listed("fine ripples", -10, 10, [0] * 2)
def stretched_sine(x: np.ndarray) -> float:
    return (x @ x) ** 0.25 * (sin(50 * (x @ x) ** 0.1) ** 2 + 0.1)


@listed("fine ripples", -10.24, 10.24, [1] * 2)
def whitley(x: np.ndarray) -> float:
    valley = 100 * (x[:, None] ** 2 - x) ** 2 + (1 - x) ** 2
    return np.sum(valley**2 / 4000 - cos(valley) + 1)


@listed("fine ripples", -10, 10, [0] * 3)
def pinter(x: np.ndarray) -> float:
    i, before, after = _counted(x), np.roll(x, 1), np.roll(x, -1)
    a, b = before * sin(x) + sin(after), before**2 - 2 * x + 3 * after - cos(x) + 1
    return i @ (x**2 + 20 * sin(a) ** 2 + np.log10(1 + i * b**2))


@listed("cusps", -10, 10, [0] * 4)
def alpine_1(x: np.ndarray) -> float:
    return np.sum(abs(x * sin(x) + 0.1 * x))


@listed("cusps", -100, 100, [0] * 5)
def schwefel_21(x: np.ndarray) -> float:
    return abs(x).max()


@listed("cusps", -100, 100, [0] * 4)
def schwefel_22(x: np.ndarray) -> float:
    return abs(x).sum() + abs(x).prod()


@listed("cusps", [-15, -3], [-5, 3], [-10, 0])
def bukin_4(x: np.ndarray) -> float:
    return 100 * x[1] ** 2 + 0.01 * abs(x[0] + 10)


@listed("cusps", [-15, -3], [-5, 3], [-10, 1])
def bukin_6(x: np.ndarray) -> float:
    return 100 * sqrt(abs(x[1] - 0.01 * x[0] ** 2)) + 0.01 * abs(x[0] + 10)


@listed("cusps", -500, 500, [0] * 2)
def bartels_conn(x: np.ndarray) -> float:
    return abs(x @ x + x[0] * x[1]) + abs(sin(x[0])) + abs(cos(x[1]))


@listed("cusps", -10, 10, [-1, 2, 2, -1])
def quintic(x: np.ndarray) -> float:
    return np.sum(abs(np.polyval([1, -3, 4, 2, -10, -4], x)))


@listed("cusps", -2 * pi, 2 * pi, [0] * 2)
def yang_2(x: np.ndarray) -> float:
    return abs(x).sum() * exp(-sin(x**2).sum())


@listed("cusps", -100, 100, [0, -50])
def tripod(x: np.ndarray) -> float:
    p, q = (x >= 0).astype(float)
    return q * (1 + p) + abs(x[0] + 50 * q * (1 - 2 * p)) + abs(x[1] + 50 * (1 - 2 * q))


@listed("cusps", -100, 100, [1, 3])
def schwefel_6(x: np.ndarray) -> float:
    return max(abs(x[0] + 2 * x[1] - 7), abs(2 * x[0] + x[1] - 5))


@listed("steps", -100, 100, [0] * 5)
def step_1(x: np.ndarray) -> float:
    return floor(abs(x)).sum()


@listed("steps", -100, 100, [0] * 6)
def step_2(x: np.ndarray) -> float:
    return np.sum(floor(x + 0.5) ** 2)


@listed("steps", -100, 100, [0] * 4)
def step_3(x: np.ndarray) -> float:
    return floor(x**2).sum()


@listed("steps", -5.12, 5.12, [-5.06] * 5)
def staircase(x: np.ndarray) -> float:
    return 30 + floor(x).sum()


@listed("steps", -500, 500, [0] * 4)
def corana(x: np.ndarray) -> float:
    z = 0.2 * floor(abs(x / 0.2) + 0.49999) * np.sign(x)
    return np.where(abs(x - z) < 0.05, 0.15 * (z - 0.05 * np.sign(z)) ** 2, x**2) @ [
        1,
        1e3,
        10,
        100,
    ]


@listed("steps", -5.12, 5.12, [0] * 3)
def stepped_rastrigin(x: np.ndarray) -> float:
    return rastrigin(np.where(abs(x) < 0.5, x, np.round(2 * x) / 2))


@listed("plateaus", -65.536, 65.536, [-31.97833] * 2)
def foxholes(x: np.ndarray) -> float:
    a, b = ((each - 16 * np.arange(-2, 3)) ** 6 for each in x)
    return 1 / (0.002 + np.sum(1 / (np.arange(1, 26) + (a[None] + b[:, None]).ravel())))


@listed("plateaus", 0, pi, [2.202906, 1.570796, 1.284992, 1.923058, 1.720470])
def michalewicz(x: np.ndarray) -> float:
    return -sin(x) @ sin(_counted(x) * x**2 / pi) ** 20


@listed("plateaus", -30, 30, [5, 5])
def grooves(x: np.ndarray) -> float:
    """Two narrow grooves in a plain, which cross at the minimum."""
    return -np.sum(1 / (1 + 100 * (np.array([x[0] - 0.4 * x[1], 2 * x[0] + x[1]]) - [3, 15]) ** 2))


@listed("plateaus", [0.1, 0, 0], [100, 25.6, 5], [50, 25, 1.5])
def gulf(x: np.ndarray) -> float:
    t = np.arange(1, 100) / 100
    return np.sum((exp(-(abs(25 + (-50 * log(t)) ** (2 / 3) - x[1]) ** x[2]) / x[0]) - t) ** 2)


@listed("needles", -100, 100, [pi, pi])
def easom(x: np.ndarray) -> float:
    return -np.prod(cos(x)) * exp(-np.sum((x - pi) ** 2))


@listed("needles", -20, 20, [0] * 2)
def yang_3(x: np.ndarray) -> float:
    return exp(-np.sum((x / 15) ** 10)) - 2 * exp(-x @ x) * np.prod(cos(x) ** 2)


@listed("needles", 0, 14, [2, 2])
def damavandi(x: np.ndarray) -> float:
    return (1 - abs(np.prod(np.sinc(x - 2))) ** 5) * (2 + (x[0] - 7) ** 2 + 2 * (x[1] - 7) ** 2)


@listed("needles", -10, 10, [0] * 2)
def price_2(x: np.ndarray) -> float:
    return 1 + np.sum(sin(x) ** 2) - 0.1 * exp(-x @ x)


@listed("needles", -10, 10, [0] * 2)
def yang_4(x: np.ndarray) -> float:
    return (np.sum(sin(x) ** 2) - exp(-x @ x)) * exp(-np.sum(sin(sqrt(abs(x))) ** 2))


@listed("needles", 0, 1, [0.3, 0.6, 0.8])
def deceptive(x: np.ndarray) -> float:
    """Each variable rises toward both walls, and has a narrow peak between them."""
    tops = 0.3, 0.6, 0.8
    knots = [[0, 0.8 * a, a, (1 + 4 * a) / 5, 1] for a in tops]
    return -(
        np.mean([np.interp(*each, [0.8, 0, 1, 0, 0.8]) for each in zip(x, knots, strict=True)]) ** 2
    )
