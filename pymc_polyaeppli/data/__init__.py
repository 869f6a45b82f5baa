"""Counts, tables and design matrices, from what users have."""
