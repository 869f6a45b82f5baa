"""The kinds of terms that a linear predictor adds up."""
