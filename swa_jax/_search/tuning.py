"""The tuned numbers of the search. Each is judged on all rows of `benchmarks/scorecard.py`."""

import dataclasses


@dataclasses.dataclass(frozen=True, kw_only=True)
class Tuning:
    """A preset holds one of these, so an experiment passes other values and patches nothing."""

    # Rounds

    # A finished run of a batch idles for half of these, and an offer is up to this old.
    ticks: int = 8
    # Offers and the log hold a point for each stream and tick. A round is shortened to keep each
    # of them within this many numbers.
    round_numbers: int = 2**20
    # A round of `step` and `callback` has about this many ticks: a few descents.
    step_ticks: int = 32

    # Descents

    # A descent ends once a step promises less than this share of its gap to the best value.
    hopeless: float = 5e-3
    # It may then have had this many times more to gain than that step promised.
    doubt: float = 20.0
    # The most steps of a descent, and more for each variable. A crawl along a kink must end.
    longest: tuple[int, int] = 1_000, 20

    # The bandit

    # The weight that a win adds to a move. Four give it as much as starts have in `Streams`.
    win: float = 2.0

    # Hops

    hop_width: float = 0.1  # At first, as a share of the box.
    hop_widths: tuple[float, float] = 1e-4, 0.5  # The least and the greatest.
    # A hop that falls back or wins widens the next, and one that ends higher narrows it. These
    # factors balance when about two in three end higher.
    wider: float = 1.2
    narrower: float = 0.91

    # The regression

    # Descents in vain from the bottom of a clear bowl, after which samples have half the weight.
    bowl_patience: float = 3.0
    # The samples must grow by this factor and this count before the bottom gets another descent.
    bowl_growth: tuple[float, int] = 1.3, 4

    # Very wide boxes

    # A start by size lies within so many decades of 1, which covers nano to giga with room to
    # spare, or within so many of the size at the best point.
    any_size: float = 11.0
    like_size: float = 1.5
    turned: float = 0.2  # The chance of the less likely sign.
    # A fit's descent needs only the right order of magnitude, so there such starts have this many
    # times their usual weight.
    sizes_in_fits: float = 10.0

    # The user's own moves

    # The share of the starts that ignore `sample`, which may never come near the minimum.
    uniform_share: float = 0.1
