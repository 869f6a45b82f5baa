"""The log-likelihood of some rows, with its derivatives, and with effects integrated out."""
