"""The one descent, with its estimate of the curvature and its two kinds of goal."""
