"""The observed counts behind a fit or a posterior, and the parameters that it gives them."""

from abc import ABC, abstractmethod
from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any

import numpy as np

from pymc_polyaeppli._core.family import Family
from pymc_polyaeppli._core.messages import warn
from pymc_polyaeppli._core.parameters import Parameters
from pymc_polyaeppli._core.series import Ints
from pymc_polyaeppli._core.simulate import Replicator
from pymc_polyaeppli.frequentist._estimate import Estimate
from pymc_polyaeppli.frequentist._replicate import check_count
from pymc_polyaeppli.frequentist._result import Fit


@dataclass
class Source(ABC):
    """Each row of `counts` was seen at least once, with at least one margin recorded."""

    family: Family
    counts: Ints
    frequencies: Ints
    names: tuple[str, ...]
    samples: tuple[int, int]
    """The numbers of chains and of draws."""

    @abstractmethod
    def parameters(self) -> Iterator[Parameters]:
        """Yield the parameters of each draw: one set for all rows, or a batch with one for each."""

    def replicates(self, random_seed: Any) -> Iterator[tuple[Ints, Ints]]:
        """Yield the counts and frequencies of one replicated data set for each draw."""
        rng = np.random.default_rng(random_seed)
        replicator = Replicator(self.family, self.counts, self.frequencies)
        for parameters in self.parameters():
            yield replicator.draw(parameters, rng)[:2]


class FitSource(Source):
    """Every draw has the estimates as its parameters."""

    def __init__(self, estimate: Estimate, replications: int) -> None:
        data = estimate.likelihood
        super().__init__(
            data.family,
            data.counts,
            data.frequencies.astype(np.int64),
            data.names,
            (1, replications),
        )
        self.estimate = estimate

    def parameters(self) -> Iterator[Parameters]:
        return iter([self.estimate.likelihood.parameters(self.estimate.theta)] * self.samples[1])


def read_source(
    result: Any, model: Any, var_name: str | None, replications: int | None, default: int
) -> Source:
    if isinstance(result, Fit):
        if model is not None or var_name is not None:
            raise ValueError("model= and var_name= go with a posterior; a fit holds its own data.")
        count = check_count("replications", default if replications is None else replications, 2)
        return FitSource(result._estimate, count)
    if not hasattr(result, "children"):
        raise ValueError(
            f"Expected the result of pa.fit or of pm.sample; got {type(result).__name__}."
        )
    if replications is not None:
        raise ValueError(
            "A posterior gives one replicate for each draw. For fewer, thin it: "
            "idata.sel(draw=slice(None, None, 10))."
        )
    from pymc_polyaeppli.checks._posterior_source import PosteriorSource  # This imports PyMC.

    source = PosteriorSource(result, model, var_name)
    if source.changed:
        warn(
            f"The model's data {source.changed} are not those that the posterior saw. This checks "
            "the present ones; if they are placeholders, restore the data with pm.set_data."
        )
    return source
