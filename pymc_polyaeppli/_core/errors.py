"""The library's own exception."""


class Unsupported(ValueError):
    """The input is valid, but this model cannot be fitted to it.

    Its options do not go together, it is past a limit of size, or the data do not identify it.
    A search passes over such a model. Any other error stops the search.
    """
