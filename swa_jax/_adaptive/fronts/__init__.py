"""The default method on several objectives."""
