"""Checks of a fit or a posterior against its own data."""
