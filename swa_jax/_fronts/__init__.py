"""What all methods need for several objectives."""
