"""Validating a model: rankings, tests, cross-validation and simulation studies."""
