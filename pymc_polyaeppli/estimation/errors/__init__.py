"""The step after an estimate: its boundaries and its covariance."""
