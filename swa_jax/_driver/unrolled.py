"""Steps that a derivative can pass through, for a method whose rounds have one tick."""

import jax

from swa_jax._problem.objective import Objective
from swa_jax._run import state as states
from swa_jax._run.options import task_of
from swa_jax._run.state import State
from swa_jax._search.protocol import Method
from swa_jax._xla.control import when


def step(state: State, objective: Objective, method: Method, starts: bool) -> State:
    """Take the rounds of a `step`, or else those that evaluate the `starts`."""
    task = task_of(objective, method, state._weights, state._spread)

    def one_round(state: State) -> State:
        answers = jax.vmap(lambda x: objective.with_slope(x, differentiable=True))(
            state._search.batch.x
        )
        state = states.reviewed(states.ticked(state, task, method, None, *answers)[0], task, method)
        return states.with_own_part(state, task, method, objective.value)

    batches = -(-len(state._starts.x) // method.points_at_once(task))
    rounds = batches if starts else method.step_ticks(task)
    return jax.lax.scan(
        lambda state, _: (when(~state.done, one_round, state), None), state, length=rounds
    )[0]
