"""Simulation, scoring, sweeps and reports."""
