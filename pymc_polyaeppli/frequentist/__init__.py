"""Point estimates and what follows from them. Only MAP imports PyMC."""
