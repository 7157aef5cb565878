"""A true Lipschitz bound of a user's network, found by following each operation as it runs."""
