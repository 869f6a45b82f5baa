"""Which differences of the rows' scores give the Hessian.

Differencing takes a pass over the rows for each input of their law, and not for each coefficient.
If the margins are independent, one pass moves a parameter in all of them.
"""

from functools import cached_property

import numpy as np

from pymc_polyaeppli._core.arrays import Floats, Ints
from pymc_polyaeppli.objectives.rows._chunks import Chunk
from pymc_polyaeppli.objectives.rows._inputs import Inputs


class Passes:
    """Second derivative i is the change in the score of column `read[i]`, when pass `by[i]` moves
    column `moved[i]`."""

    def __init__(self, inputs: Inputs, free: Ints, upper: Floats, are_independent: bool) -> None:
        self.upper = upper
        """The bounds of theta, inside which the differences stay."""
        keys = {a: inputs.columns[a].name if are_independent else a for a in free.tolist()}
        numbers = {key: number for number, key in enumerate(dict.fromkeys(keys.values()))}
        pass_of = {column: numbers[key] for column, key in keys.items()}

        self.moves = np.zeros((inputs.width, len(numbers), 1))
        """By column and pass: 1 if the pass moves the column."""
        derivatives = []
        for a in pass_of:
            self.moves[a, pass_of[a]] = 1.0
            # Small rates move the score of a large one by less than rounding error. The shared
            # rate, which is the likeliest to vanish, comes later, and so is read and not moved.
            a_margin = inputs.columns[a].margin
            for b in (b for b in pass_of if b >= a):
                b_margin = inputs.columns[b].margin
                if not are_independent or a_margin in (None, b_margin):
                    derivatives.append((a, b, pass_of[a]))
                elif b_margin is None:  # A's pass moves all margins, and b's score is their sum.
                    derivatives.append((b, a, pass_of[b]))
        self.moved, self.read, self.by = np.array(derivatives, dtype=int).reshape(-1, 3).T

    def __len__(self) -> int:
        return self.moves.shape[1]


class PassPlans:
    """The passes for each kind of chunk, within some bounds on theta."""

    def __init__(self, inputs: Inputs, lower: Floats, upper: Floats, are_independent: bool) -> None:
        self._inputs = inputs
        self._free = inputs.free_columns(lower, upper)
        self._upper = upper
        self.usual = Passes(inputs, self._free, upper, are_independent)

    @cached_property
    def none(self) -> Passes:
        """For a gradient alone."""
        return Passes(self._inputs, np.empty(0, int), self._upper, are_independent=True)

    @cached_property
    def _for_separate_rows(self) -> Passes:
        return Passes(self._inputs, self._free, self._upper, are_independent=True)

    def for_chunk(self, chunk: Chunk) -> Passes:
        return self._for_separate_rows if chunk.is_separate else self.usual
