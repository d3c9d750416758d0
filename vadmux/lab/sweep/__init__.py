"""A grid of link or trunk runs, from an experiment file to tables and a report."""
