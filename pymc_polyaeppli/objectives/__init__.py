"""What a fit maximises. Each objective is a function of one vector, theta."""
