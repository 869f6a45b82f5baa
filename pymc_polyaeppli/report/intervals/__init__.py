"""How far intervals reach: by Wald, with few levels, and jointly."""
