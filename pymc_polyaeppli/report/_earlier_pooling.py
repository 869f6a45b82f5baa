"""A pooled fit that was saved in format 2. Only the reader makes one.

Its alphas are too large, and it makes up for that in its predictions, by each row's own error. No
values of the present format predict the same, so it cannot be upgraded.
"""

import numpy as np

from pymc_polyaeppli._core.arrays import Floats
from pymc_polyaeppli._core.laws.law import Law
from pymc_polyaeppli._core.links import RECIPROCAL
from pymc_polyaeppli._core.parameters import Parameters
from pymc_polyaeppli.model._covariates import Covariates
from pymc_polyaeppli.report._point import PointFit


class WithRateErrors(PointFit):
    def law(self, x: Covariates | None) -> tuple[Law, Parameters]:
        law, parameters = super().law(x)
        if "alpha_margins" not in parameters.arrays:
            return law, parameters
        variance = RECIPROCAL.apply(parameters["alpha_margins"]) + self._log_rate_variances(x)
        return law, parameters.replace(alpha_margins=RECIPROCAL.invert(variance))

    def _log_rate_variances(self, x: Covariates | None) -> Floats:
        cov = np.nan_to_num(self.working_cov)
        variables = self.layout.variables
        if x is None:
            return cov.diagonal()[variables["lam"].positions] / self.variables["lam"] ** 2
        matrix = x.matrices["beta"]
        blocks = (cov[np.ix_(at, at)] for at in variables["beta"].positions)
        return np.column_stack([(matrix * (matrix @ block)).sum(axis=1) for block in blocks])
