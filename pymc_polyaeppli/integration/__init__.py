"""Random effects, integrated out by Laplace's method or by expectation propagation."""
