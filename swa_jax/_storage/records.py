"""The names under which a state's records are stored. They outlive the names of the classes."""

from swa_jax._methods import archive, collection, constraints, ledger, points
from swa_jax._methods.adaptive import (
    bisection,
    cloud,
    metric,
    minima,
    odds,
    rain,
    shares,
    sky,
    solo,
    streams,
    windows,
)
from swa_jax._methods.adaptive import state as search_state
from swa_jax._methods.adaptive.fronts import anchors
from swa_jax._methods.adaptive.fronts import search as front_search
from swa_jax._methods.adaptive.noisy import blocks, epochs, refinement, swarm
from swa_jax._methods.adaptive.noisy import search as noisy_search
from swa_jax._methods.classic import iteration, line_search, population
from swa_jax._methods.descent import constrained, curvature, descent, fitting, leaps, merit, minimax
from swa_jax._methods.fronts import jobs, rows
from swa_jax._run import result

CLASSES: dict[str, type] = {
    "point": points.Point,
    "constraints": points.Constraints,
    "linear": points.Linear,
    "fit": fitting.Fit,
    "limits": constraints.Limits,
    "constrained notes": constrained.Notes,
    "leaps": leaps.Leaps,
    "penalty": merit.Penalty,
    "multipliers": result.Multipliers,
    "box": points.Box,
    "archive": archive.Kept,
    "collection": collection.Collection,
    "ledger": ledger.Ledger,
    "patience": ledger.Patience,
    "trail": ledger.Trail,
    "descent": descent.Descent,
    "kink": minimax.Kink,
    "curvature": curvature.Curvature,
    "axes": curvature.Axes,
    "dense inverse": curvature.Dense,
    "ring of pairs": curvature.Ring,
    "job": jobs.Job,
    "lane": jobs.Lane,
    "outcomes": jobs.Outcomes,
    "work": jobs.Work,
    "rows": rows.Rows,
    "population": population.Population,
    "line search": line_search.LineSearch,
    "optax updates": iteration.Updates,
    "search": search_state.Search,
    "round": search_state.Round,
    "shares": shares.Shares,
    "rain": rain.Rain,
    "metric": metric.Metric,
    "sky": sky.Sky,
    "bisection": bisection.Bisection,
    "cloud": cloud.Cloud,
    "stream": streams.Stream,
    "home": streams.Home,
    "odds": odds.Odds,
    "minima": minima.Minima,
    "offers": solo.Offers,
    "solo": solo.Solo,
    "window": windows.Window,
    "front search": front_search.Search,
    "filling": front_search.Filling,
    "anchor": anchors.Anchor,
    "noisy search": noisy_search.Search,
    "epoch": epochs.Epoch,
    "swarm": swarm.Swarm,
    "blocks": blocks.Blocks,
    "refinement": refinement.Refinement,
}
NAMES = {kind: name for name, kind in CLASSES.items()}
