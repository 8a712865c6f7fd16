"""The calls with which a user solves one problem."""
