"""A model as plain data, and the reading of a user's arguments and data into one."""
