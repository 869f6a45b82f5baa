"""The two frequency tables of Geldenhuys, Ehlers and Bekker (2024), arXiv:2401.07221."""

import pandas as pd

from pymc_polyaeppli.data._table import FrequencyTable

__all__ = ["australian_health", "spanish_motor"]


def _table(rows: str, columns: str, frequencies: list[list[int]]) -> FrequencyTable:
    frame = pd.DataFrame(frequencies).rename_axis(index=rows, columns=columns)
    return FrequencyTable.from_crosstab(frame)


def australian_health() -> FrequencyTable:
    """Doctor visits and prescribed medications of 5,190 people: the paper's Table 3.

    The counts are from the Australian Health Survey of 1977-78, by way of Cameron and Trivedi.

    Examples
    --------
    >>> pa.datasets.australian_health()
    <FrequencyTable of visits, medications: n = 5,190 in 64 cells>
    """
    return _table(
        "visits",
        "medications",
        [
            [2789, 726, 307, 171, 76, 32, 16, 15, 9],
            [224, 212, 149, 85, 50, 35, 13, 5, 9],
            [49, 34, 38, 11, 23, 7, 5, 3, 4],
            [8, 10, 6, 2, 1, 1, 2, 0, 0],
            [8, 8, 2, 2, 3, 1, 0, 0, 0],
            [3, 3, 2, 0, 1, 0, 0, 0, 0],
            [2, 0, 1, 3, 1, 2, 2, 0, 1],
            [1, 0, 3, 2, 1, 2, 1, 0, 2],
            [1, 1, 1, 0, 1, 0, 1, 0, 0],
            [0, 0, 0, 0, 0, 0, 0, 0, 1],
        ],
    )


def spanish_motor() -> FrequencyTable:
    """Third-party liability claims and other claims on 80,994 policies: the paper's Table 6.

    The counts are from a motor insurer in Spain, in 1995.

    Examples
    --------
    >>> pa.datasets.spanish_motor()
    <FrequencyTable of liability, other: n = 80,994 in 45 cells>
    """
    return _table(
        "liability",
        "other",
        [
            [71087, 3722, 807, 219, 51, 14, 4, 0],
            [3022, 686, 184, 71, 26, 10, 3, 1],
            [574, 138, 55, 15, 8, 4, 1, 1],
            [149, 42, 21, 6, 6, 1, 0, 1],
            [29, 15, 3, 2, 1, 1, 0, 0],
            [4, 1, 0, 0, 0, 0, 2, 0],
            [2, 1, 0, 1, 0, 0, 0, 0],
            [1, 0, 0, 1, 0, 0, 0, 0],
            [0, 0, 1, 0, 0, 0, 0, 0],
        ],
    )
