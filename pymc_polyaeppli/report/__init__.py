"""What a fit or a posterior says: predictions, ratios, residuals, checks and plots."""
