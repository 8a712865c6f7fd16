"""The engine of the search: a tick that chooses nothing, and a review that chooses everything."""
