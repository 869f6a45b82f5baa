"""What a model needs of each mixing law: its variables, constraints, starts, order and warnings."""
