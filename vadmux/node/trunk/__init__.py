"""A live node that carries a trunk."""
