"""Probability laws of a row of counts: the families, and wrappers that make one law of another."""
