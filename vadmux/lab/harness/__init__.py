"""The harness of every simulated call and trunk: a pair of terminals, a line each way, and probes."""
