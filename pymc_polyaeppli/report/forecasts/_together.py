"""A fit's new rows together, for totals and for fan charts."""

from dataclasses import replace
from functools import partial

import pandas as pd

from pymc_polyaeppli.prediction._joint_rows import RowsTogether
from pymc_polyaeppli.report._drawn_estimates import can_be_drawn, drawn_variables
from pymc_polyaeppli.report._point import PointFit
from pymc_polyaeppli.report._prediction import Prediction

# To the variance of a log rate. Unbounded, the variance of a few levels is so vague that the total
# of a new one has no finite moments, and its tail mean is that of the one largest draw.
MOST_ADDED = 1.0


def rows_together(prediction: Prediction, frame: pd.DataFrame) -> RowsTogether:
    """With groups or a series, forecasts allow for the errors of the estimates.

    Those rest on the levels, of which there may be few however many rows there are.
    """
    fit = prediction.fitted
    assert isinstance(fit, PointFit)
    together = RowsTogether.of(fit.conditional, prediction.x, frame)
    if fit.spec.levelled_terms and can_be_drawn(fit):
        return replace(
            together, drawn_variables=partial(drawn_variables, fit, most_added=MOST_ADDED)
        )
    return together
