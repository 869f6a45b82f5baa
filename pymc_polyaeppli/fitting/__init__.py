"""The likelihood, its maximum and its intervals. Only MAP imports PyMC."""
