"""Pytrees and argument checks."""
