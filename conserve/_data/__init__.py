"""Observations, and what is prepared from them once."""
