"""Ready-made PyMC models, and predictions from them."""
