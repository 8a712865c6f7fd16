"""What the user describes, and the ways to turn its points into values."""
