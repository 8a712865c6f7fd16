"""A hop from the best point in each of the first rounds, until the streams have found minima.

Where descents are long, those that run side by side all end late, and one alone ends sooner.
"""

from jax import Array

from swa_jax._methods.adaptive.explorers.explorer import Context, Explorer, Landing, Review, record
from swa_jax._methods.moves.hop import FIRST_WIDTH, hop
from swa_jax._methods.protocol import Task
from swa_jax._numerics import noise

LAST_ROUND = 9  # By then each stream has had some fifty evaluations.


@record
class EarlyHop(Explorer):
    @staticmethod
    def reviews(task: Task) -> dict[str, Review]:
        return {"early hop": Review(EarlyHop.is_due, EarlyHop.land)}

    def is_due(self, context: Context) -> Array:
        """Hop until two starts besides the opening one have ended."""
        return (context.round > 1) & (context.round <= LAST_ROUND) & (context.summary.starts < 3)

    def land(self, context: Context) -> tuple["EarlyHop", Landing]:
        x = context.best.x
        return self, Landing(
            hop(x, FIRST_WIDTH, noise.bits(context.seed, x.shape), context.task.box)
        )
