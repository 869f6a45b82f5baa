"""Compiled loops over rows of counts."""
