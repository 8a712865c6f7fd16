"""The methods. They propose points and are told their values; none holds the objective."""
