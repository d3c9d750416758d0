"""Simulated trunks."""
