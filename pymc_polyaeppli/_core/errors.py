"""The library's own exceptions."""


class Unsupported(ValueError):
    """The input is valid, but this model cannot be fitted to it.

    It is past a limit of size, the data do not identify it, or it is `Incompatible`. A search
    passes over such a model. Any other error stops the search.
    """


class Incompatible(Unsupported):
    """Two things that were asked for do not go together. Only the table of conflicts says so."""
