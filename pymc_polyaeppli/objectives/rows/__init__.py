"""The rows' log-probabilities and their derivatives, chunk by chunk."""
