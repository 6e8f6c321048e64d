"""Evaluations of the library, each with a nox session."""
