"""Every workaround for the compiler. None of them changes a value, except by rounding."""
