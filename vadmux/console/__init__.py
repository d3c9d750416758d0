"""The web page, its routes and the metrics."""
