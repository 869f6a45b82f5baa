"""Covering arrays: few cases that hold every allowed triple of values.

The method is greedy. Each case starts from a triple that no earlier case holds, and each further
axis takes the value that adds most for its cost.
"""

from collections.abc import Collection, Iterable, Mapping

import numpy as np

TRIES = 3  # Candidates for each case. More take longer to collect, and save few cases.


class Covering:
    """A case has one value from each axis, and no refused set of values whole.

    It costs the product of its values' `costs`, which are 1 where they are not given.
    """

    def __init__(
        self,
        axes: Mapping[str, Collection[str]],
        refused: Iterable[Collection[str]],
        costs: Mapping[str, float],
        seed: int,
    ) -> None:
        self.names = [name for values in axes.values() for name in values]
        self.axes = [[self.names.index(name) for name in values] for values in axes.values()]
        self.axis_of = np.array([i for i, values in enumerate(self.axes) for _ in values])
        self.refused = [{self.names.index(name) for name in each} for each in refused]
        self.costs = np.array([costs.get(name, 1.0) for name in self.names])
        self.rng = np.random.default_rng(seed)

    def _completed(self, chosen, wanted):
        """Return a whole case that has the chosen values, or None if there is none."""
        rests = [each.difference(chosen) for each in self.refused]
        if not all(rests):
            return None
        barred = {value for rest in rests if len(rest) == 1 for value in rest}
        taken = self.axis_of[chosen].tolist()
        choices = [
            [value for value in self.axes[i] if value not in barred]
            for i in self.rng.permutation(len(self.axes)).tolist()
            if i not in taken
        ]
        if not choices:
            return chosen
        # An axis with one value left, or none, goes first, so that a dead end shows at once.
        values = min(choices, key=lambda x: len(x) > 1)
        gains = wanted[values][:, chosen][:, :, chosen].sum(axis=(1, 2))
        worth = (gains + self.rng.random(len(values))) / self.costs[values]
        for i in np.argsort(-worth):
            if case := self._completed([*chosen, values[i]], wanted):
                return case
        return None

    def _wanted(self, in_pairs):
        """Return a flag for each triple to hold. The pair of i and j stands at (i, j, j)."""
        apart = self.axis_of[:, None] != self.axis_of
        for i, j in (each for each in self.refused if len(each) == 2):
            apart[i, j] = apart[j, i] = False
        major = ~np.isin(self.names, list(in_pairs))
        both = apart & major & major[:, None]
        wanted = both[:, :, None] & both[:, None, :] & both
        each = np.arange(len(self.names))
        wanted[:, each, each] = apart
        return wanted

    def cases(self, in_pairs: Collection[str] = (), only: Collection[str] = ()) -> list[tuple]:
        """The values `in_pairs` need only meet each other value, and not each pair.

        If `only` names some values, the cases need hold only what has one of those.
        """
        wanted, cases = self._wanted(in_pairs), []
        if only:
            named = np.isin(self.names, list(only))
            wanted &= named | named[:, None] | named[:, None, None]
        triples = self.rng.permutation(np.argwhere(wanted))
        # The dearest go first: their cases must be run anyway, and hold many cheap triples too.
        for triple in triples[np.argsort(-self.costs[triples].prod(axis=1), kind="stable")]:
            if not wanted[tuple(triple)]:
                continue
            start = sorted(set(triple.tolist()))
            candidates = [self._completed(start, wanted) for _ in range(TRIES)]
            if candidates[0] is not None:
                gains = [wanted[np.ix_(x, x, x)].sum() / self.costs[x].prod() for x in candidates]
                best = sorted(candidates[np.argmax(gains)])
                wanted[np.ix_(best, best, best)] = False
                cases.append(tuple(self.names[value] for value in best))
        return cases
