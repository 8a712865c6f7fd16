"""A global optimizer for JAX: the Simulated Water-stream Algorithm."""

from swa_jax import metrics, problems
from swa_jax._methods.adaptive import Adaptive
from swa_jax._methods.classic import Classic
from swa_jax._methods.steepest_descent import SteepestDescent
from swa_jax._problem import Problem
from swa_jax._result import Archive, History, Result, Status
from swa_jax._run import State, finish, init, run, step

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
    "metrics",
    "problems",
    "run",
    "step",
]
