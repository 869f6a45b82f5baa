"""Comparisons of means: rate ratios, marginal effects and tariffs."""
