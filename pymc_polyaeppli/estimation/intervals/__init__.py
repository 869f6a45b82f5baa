"""Profile-likelihood and bootstrap intervals, which need the training rows."""
