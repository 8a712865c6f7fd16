"""A global optimizer for JAX: the Simulated Water-stream Algorithm."""

from swa_jax import metrics, plot, problems
from swa_jax._loop import State
from swa_jax._methods.adaptive import Adaptive
from swa_jax._methods.classic import Classic
from swa_jax._methods.steepest_descent import SteepestDescent
from swa_jax._minimize import minimize
from swa_jax._problem import Problem
from swa_jax._result import Archive, History, Result, Status
from swa_jax._run import finish, init, run, step
from swa_jax._storage import load, save
from swa_jax._sweep import sweep

__all__ = [
    "Adaptive",
    "Archive",
    "Classic",
    "History",
    "Problem",
    "Result",
    "State",
    "Status",
    "SteepestDescent",
    "finish",
    "init",
    "load",
    "metrics",
    "minimize",
    "plot",
    "problems",
    "run",
    "save",
    "step",
    "sweep",
]
