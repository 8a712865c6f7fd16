"""Methods compose operators. Each implements `base.Method`."""
