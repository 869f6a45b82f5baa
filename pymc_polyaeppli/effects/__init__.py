"""What is unseen: random effects, their integration, and what they mean for any rows."""
