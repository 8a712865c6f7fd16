"""A descent from the bottom of a bowl that is fitted to the best minima."""

from jax import Array

from swa_jax._adaptive.explorers.explorer import Context, Explorer, Landing, Review, record
from swa_jax._methods.models import funnel
from swa_jax._methods.protocol import Task


@record
class Funnel(Explorer):
    @staticmethod
    def reviews(task: Task) -> dict[str, Review]:
        fits = {"fit minima": Review(Funnel.is_due, Funnel.fit)}
        return fits if funnel.term_counts(task.size) else {}

    def is_due(self, context: Context) -> Array:
        """Wait for a new minimum, since the fit is dear beside a round on a cheap objective."""
        summary = context.summary
        return summary.changed & (summary.filled >= funnel.first_fit(context.task.size))

    def fit(self, context: Context) -> tuple["Funnel", Landing]:
        given = context.minima, context.task.box, context.round - 1, context.metric
        return self, Landing(*funnel.bottom(*given))
