"""The tuned numbers of the search. Each is judged on all rows of `benchmarks/scorecard.py`."""

import dataclasses


@dataclasses.dataclass(frozen=True, kw_only=True)
class Tuning:
    """A preset holds one of these, so an experiment passes other values and patches nothing."""

    without: tuple[str, ...] = ()  # The names of moves that `Adaptive` leaves out, for an ablation.

    # Rounds

    # A finished run of a batch idles for half of these, and an offer is up to this old.
    ticks: int = 8
    # A long search has room for so many samples in a round: at a vast n, and otherwise. The second
    # is twice the usual population of CMA-ES in 10 variables, to see past small ripples.
    samples: tuple[int, int] = 8, 24
    # Offers and the log hold a point for each stream and tick. A round is shortened to keep each
    # of them within this many numbers.
    round_numbers: int = 2**20
    # A round of `step` and `callback` has about this many ticks: a few descents. In a long
    # search it has about the second number of points, and at least the `ticks` above.
    step: tuple[int, int] = 32, 100

    # Descents

    # A descent ends once a step predicts a decrease below this share of its gap to the best value.
    hopeless: float = 5e-3
    # It may then have had this many times more to gain than that step predicted.
    doubt: float = 20.0
    # The most steps of a descent, and more for each variable. A crawl along a kink must end.
    longest: tuple[int, int] = 1_000, 20
    # A probe is given up as soon as it predicts a decrease below this share of its gap.
    hasty: float = 0.25
    # A long search gives up any descent whose gap, after so many steps, is still so many times that
    # of the lowest random point.
    cliff: tuple[int, float] = 8, 1e8
    # A minimum for the table is followed to this share of the spacing of its values.
    fine: float = 1e-2
    # Samples wait for a descent that leads until it has taken so many evaluations, and more for
    # each variable. They wait for one from the queue for the last number of points.
    awaited: tuple[int, int, int] = 400, 10, 100
    # After so many points, a descent gives way to the polish of a sample that has beaten it.
    in_the_way: int = 100

    # The bandit

    # The weight that a win adds to a move. Four give it as much as starts have in `Streams`.
    win: float = 2.0
    # In a long search, the descents or a move's samples get so many times their weight more just
    # after a win.
    recent: float = 5.0
    # It forgets a credit or a debt beyond so many rounds, as after a long descent that leads.
    most_credit: float = 4.0

    # The course of a long search

    # Its first bet on simple methods lasts for so many descents per variable,
    first_descents: float = 2.5
    # and for at least about so many evaluations, so that it begins as a short search does.
    first_evals: float = 600.0
    # Meanwhile a start has this many times its later weight, and so gets nine jobs in ten. Beyond
    # about so `few` variables, uniform points cover too little of the box, and hops get those jobs.
    restarts: float = 25.0
    few: float = 12.0
    keeping_on: float = 5.0  # The same factor for good, if only starts can show what is wanted.
    # The descents' weight if several minima are wanted. Samples can only improve on the best one.
    collecting: float = 8.0
    # Starts alone gather so many times the minima that the first bowl needs, since that one is
    # often poor. They do not if a descent takes more points than the second number, or once the
    # last share of the budget is spent.
    survey_excess: float = 1.3
    survey_length: float = 50.0
    survey_share: float = 0.6
    # A model proposes a descent whenever the run has grown by one part in the first number, but
    # after at least so many points, and at most so many rounds. So it reacts quickly at first, and
    # costs little later.
    interval: tuple[int, int, int] = 16, 48, 32
    # With `ask` or `minimize`, a further stream descends for each so many descents that the budget
    # holds. The end of the run then cuts short about 3% of the work.
    unfinished: float = 16.0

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

    # In this share of the starts by size, all variables have one size. Half of those lie within so
    # many decades of 1.
    alike: float = 0.5
    common_size: float = 20.0
    # In the others, each lies within so many decades of 1, which covers nano to giga with room to
    # spare, or within so many of its size at the best point.
    any_size: float = 11.0
    like_size: float = 1.5
    turned: float = 0.2  # The chance of the less likely sign.
    # A fit's descent needs only the right order of magnitude, so there such starts have this many
    # times their usual weight.
    sizes_in_fits: float = 10.0
    # A long search may first try the whole box from so many points to twice as many.
    first_whole: float = 128.0

    # The user's own moves

    # The share of the starts that ignore `sample`, which may never come near the minimum.
    uniform_share: float = 0.1
