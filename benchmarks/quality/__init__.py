"""What is found, and in how many evaluations."""
