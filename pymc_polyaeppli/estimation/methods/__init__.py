"""The methods of estimation. Each returns an `Estimate`."""
