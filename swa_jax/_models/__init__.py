"""Models of the landscape that a search fits to what it has seen."""
