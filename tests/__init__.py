"""A package in its own right, or the `tests` that sippy installs would be found in its place."""
