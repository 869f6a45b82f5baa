"""The search for the highest maximum: starting values, and the standard form of the result."""
