"""From an objective to an estimate, its standard errors and its intervals."""
