"""A package in its own right, or a `tests` that some dependency installs would be found in its place."""
