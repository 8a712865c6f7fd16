"""The records that all methods share: the task, points, and the progress of a run."""
