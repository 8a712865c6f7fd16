"""Array helpers, random bits and factorisations. Every workaround for XLA lives here."""
