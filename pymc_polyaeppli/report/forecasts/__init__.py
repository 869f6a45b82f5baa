"""How well predictions match counts: totals, deviance, coverage and ranked scores."""
