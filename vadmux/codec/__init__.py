"""Subband speech coding, comfort noise and concealment."""
