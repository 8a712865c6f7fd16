"""A global optimizer for JAX: the Simulated Water-stream Algorithm."""

from swa_jax import metrics, plot, problems
from swa_jax._api.profile import Profile, profile
from swa_jax._api.run import finish, init, run, step
from swa_jax._api.sweep import sweep
from swa_jax._classic.method import Classic
from swa_jax._classic.steepest_descent import SteepestDescent
from swa_jax._host.asking import ask, tell
from swa_jax._host.scipy.method import scipy_method
from swa_jax._host.scipy.minimize import minimize
from swa_jax._problem.external import External
from swa_jax._problem.outcome import Outcome
from swa_jax._problem.problem import Problem
from swa_jax._run.result import Archive, History, Result, Status
from swa_jax._run.state import State
from swa_jax._search.adaptive import Adaptive
from swa_jax._search.streams import Streams
from swa_jax._storage.files import load, save

__all__ = [
    "Adaptive",
    "Archive",
    "Classic",
    "External",
    "History",
    "Outcome",
    "Problem",
    "Profile",
    "Result",
    "State",
    "Status",
    "SteepestDescent",
    "Streams",
    "ask",
    "finish",
    "init",
    "load",
    "metrics",
    "minimize",
    "plot",
    "problems",
    "profile",
    "run",
    "save",
    "scipy_method",
    "step",
    "sweep",
    "tell",
]
