"""Checks of a fitted model against its data, and comparison of models."""
