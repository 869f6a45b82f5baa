"""A posterior's reports, and its predictions and scores for new rows."""

import copy
from collections.abc import Iterator
from dataclasses import replace
from typing import Any, Self

import numpy as np
import pandas as pd
import pymc as pm
import xarray as xr

from pymc_polyaeppli._core.arguments import check_count, check_flag
from pymc_polyaeppli._core.arrays import Floats, Ints
from pymc_polyaeppli._core.limits import check_grid
from pymc_polyaeppli.bayes._posterior import get_model, get_posterior, stored_rows, training_rows
from pymc_polyaeppli.bayes._recipe import Recipe
from pymc_polyaeppli.data._frames import as_frame
from pymc_polyaeppli.distributions._fused import INTERPRETED
from pymc_polyaeppli.model import _compatibility as table
from pymc_polyaeppli.model._design import Design
from pymc_polyaeppli.model._reading import read_rows_like
from pymc_polyaeppli.model.terms._term import SCALED
from pymc_polyaeppli.report._display import model_name
from pymc_polyaeppli.report._draws import Draws, evenly_spaced
from pymc_polyaeppli.report._own_model import OwnConditional, read_own_model
from pymc_polyaeppli.report._prediction import Prediction, conditioned_on_history, unseen_terms
from pymc_polyaeppli.report._report import Report, chosen_group, unwrapped
from pymc_polyaeppli.report._summary_of_draws import summary_of_draws
from pymc_polyaeppli.report.checks._by_margin import by_margin, draws_that_fit
from pymc_polyaeppli.report.intervals._wald import normal_quantile


def _set_by_hand(idata: xr.DataTree, model: pm.Model | None, recipe: Recipe) -> dict[str, Any]:
    """Return the values that `pm.do` gave to variables, before sampling or after."""
    names, values = recipe.variables(), {}
    if (stored := idata.children.get("constant_data")) is not None:
        values = {name: stored[name].to_numpy() for name in names if name in stored}
    for x in () if model is None else model.data_vars:
        if x.name in names:
            values[x.name] = x.eval(mode=INTERPRETED)
        elif x.name in idata["posterior"]:
            raise ValueError(
                f"pm.do set {x.name!r}, which predictions do not read. Set one of {list(names)}."
            )
    return values


def read_draws(idata: Any, model: Any, with_groups: bool, what: str) -> Draws:
    check_flag("group_effects", with_groups)
    recipe = Recipe.of_posterior(idata) if isinstance(idata, xr.DataTree) else None
    model = get_model(idata, model, needed=recipe is None)
    if (recipe := recipe or Recipe.of_model(model)) is None:
        raise ValueError(
            f"{what} needs a model as build_model returned it. For a model of your own, use "
            "pm.set_data, and then pa.Posterior or pm.sample_posterior_predictive."
        )
    dims, given = recipe.variables(with_groups), _set_by_hand(idata, model, recipe)
    posterior = get_posterior(idata, {x: dims[x] for x in dims if x not in given}, recipe.coords)
    samples = posterior.sizes["chain"], posterior.sizes["draw"]
    values = {str(name): x.to_numpy() for name, x in posterior.items()}
    for name in (x for x in dims.keys() - given.keys() if x + SCALED in idata["posterior"]):
        if not dims[name]:  # In the user's units, a series' correlation may have lost its digits.
            values[name + SCALED] = (
                idata["posterior"][name + SCALED].transpose("chain", "draw").data
            )
    for name in given.keys() & dims.keys():
        shape = tuple(len(recipe.coords[dim]) for dim in dims[name])
        values[name] = np.broadcast_to(given[name], samples + shape)
    spec = recipe.spec if with_groups else recipe.spec.without_levels()
    return Draws.of(spec, values, samples, recipe.counted_by, recipe.ranges)


def _with_samples(posterior: xr.Dataset, samples: tuple[int, ...]) -> xr.Dataset:
    """Return the draws that `Draws.thinned` keeps, if it has left so many."""
    whole = posterior.sizes["chain"], posterior.sizes["draw"]
    if samples == whole:
        return posterior
    chains, draws = (xr.DataArray(x[0], dims="kept") for x in evenly_spaced(whole, samples[1]))
    kept = posterior.isel(chain=chains, draw=draws).drop_vars(["chain", "draw"])
    return kept.rename(kept="draw").assign_coords(draw=range(samples[1])).expand_dims(chain=[0])


def _jointly(
    draws: Any, frame: pd.DataFrame, history: Any, rng: np.random.Generator
) -> tuple[Ints, Floats]:
    """Return one draw of all rows' true counts for each of the posterior's, and their means."""
    shape = (*draws.samples, len(frame), draws.spec.k)
    advice = "Predict fewer rows at a time, or thin the draws."
    check_grid(float(np.prod(shape)), "These predictions", advice)
    y, mean = np.empty(shape, dtype=np.int64), np.empty(shape)
    unseen = unseen_terms(draws, history)
    draws = conditioned_on_history(draws, frame, history, rng)
    x = draws.spec.covariates(frame, unseen=unseen)
    draws = draws.with_conditional(draws.conditional.with_joint_effects(x, rng))
    for rows, prediction in Prediction(draws, x, len(frame)).parts():
        view = prediction.view()
        y[:, :, rows], mean[:, :, rows] = view.draws(view.batch_shape, rng), view.mean()
    return y, mean


class Posterior(Report):
    """The reports of a `Fit`, from a posterior.

    Each method returns the frame that a fit's does, with posterior means and equal-tailed credible
    intervals. The plots, the checks, `loo` and `predict` take it too. Means over many rows use
    1,000 of the draws, and residuals and latent states 200.

    A model written by hand round one of this library's distributions has `score`, `residuals`,
    `evaluate`, `plot_residuals` and `plot_calibration`. They are for the rows that it holds when
    this is called, so for held-out rows call `pm.set_data` first.

    Parameters
    ----------
    idata : DataTree
        The result of `pm.sample`, or of `Fit.sample`. It is not changed.
    model : Model, optional
        The model, which holds the training rows. The default is the model in context, if there
        is one. Without it,
        give each method its rows as ``new``.
    group : {"posterior", "prior"}
        Which draws to report on. Those of `pm.sample_prior_predictive` show what the priors imply.
    point : {"mean", "median"}, optional
        What sums up the draws of a mean, a ratio or an effect. The default is the mean, but the
        median wherever the largest 1% of the draws carry over a quarter of that mean. The table's
        heading then says so, and its ``attrs["medians"]`` lists those lines.
        The effects of an unseen level are averaged over first, within each draw.
    var_name : str, optional
        Which variable, if a model of your own observes several.

    Examples
    --------
    >>> frame = pa.datasets.australian_health().to_rows().assign(x=lambda x: x.index % 2)
    >>> fit = pa.fit(frame, "visits + medications ~ x", shared=False)
    >>> pa.Posterior(fit.sample(random_seed=1)).rate_ratios().columns.tolist()
    ['ratio', 'lower', 'upper']
    """

    _lacking_rows = "which come with model=, as build_model returned it"
    _idata: xr.DataTree
    _model: pm.Model | None

    def __init__(
        self,
        idata: xr.DataTree,
        model: pm.Model | None = None,
        *,
        group: str = "posterior",
        point: str | None = None,
        var_name: str | None = None,
    ) -> None:
        if point not in (None, "mean", "median"):
            raise ValueError(f"point must be 'mean' or 'median'; got {point!r}.")
        idata = chosen_group(idata, group)
        model = get_model(idata, model, False)
        draws: Draws
        design: Design | None
        if model is not None and not (Recipe.of_posterior(idata) or Recipe.of_model(model)):
            draws, design = read_own_model(idata, model, var_name)
        else:
            draws, design = read_draws(idata, model, True, "Posterior"), training_rows(idata, model)
            design = design or stored_rows(idata)
        draws = replace(draws, counted_by=design.counted_by) if design else draws
        self._fitted = replace(draws, point=point)
        self._design = design
        self._idata = idata
        self._model = model

    def _unwrapped(self, model: Any) -> tuple[Any, Any]:
        return self._idata, self._model if model is None else model

    def _thinned(self, most: int) -> Self:
        other = copy.copy(self)
        other._fitted = self._fitted.thinned(most)
        return other

    def _joint_draws(
        self, frame: pd.DataFrame, totals: Ints, history: Any, n: int, rng: np.random.Generator
    ) -> Iterator[Ints]:
        self._warn_of_unused_history(frame, history)
        y = _jointly(self._fitted.thinned(n), frame, history, rng)[0]
        yield y.reshape(-1, *y.shape[2:])

    def _rows(self, what: str, new: Any, counted: bool = True, history: Any = None) -> Design:
        if new is not None or what == "latent":
            self._require_built(f"{what} with new rows" if new is not None else what)
        return super()._rows(what, new, counted, history)

    def _require_formula(self, what: str) -> None:
        self._require_built(what)
        super()._require_formula(what)

    def _require_built(self, what: str) -> None:
        if isinstance(self._fitted.conditional, OwnConditional):
            raise ValueError(
                f"{what} needs a model as build_model returned it. A model of your own has score, "
                "residuals and evaluate; for new rows, call pm.set_data before pa.Posterior."
            )

    def summary(self, level: float = 0.95) -> pd.DataFrame:
        """Return each parameter's posterior, under the labels of `Fit.summary`.

        Parameters
        ----------
        level : float
            The level of the equal-tailed credible intervals.

        Returns
        -------
        DataFrame
            By parameter: the ``estimate``, the posterior's standard deviation ``std_error``,
            ``lower`` and ``upper``. ArviZ's ``ess_bulk`` and ``r_hat`` show whether the chains have
            converged; ``r_hat`` needs two chains.
        """
        normal_quantile(level)
        self._require_built("summary")
        assert isinstance(self._fitted, Draws)
        return summary_of_draws(self._fitted, level)

    def by_margin(
        self, new: Any = None, *, draws: int | None = None, random_seed: Any = None
    ) -> xr.DataTree:
        """Return the counts and their predictions with a variable for each margin, for ArviZ.

        ArviZ's predictive plots and LOO take one count for each observation. So a row is repeated
        as often as its frequency says, and a margin leaves out the rows that did not record it.
        All counts are as they would be recorded.

        A margin's log-likelihood is that of its own count alone, with the row's other counts summed
        out. It judges that margin's distribution, and the margins' do not add up to the row's. For
        whole rows, use `loo`.

        Parameters
        ----------
        new : DataFrame, optional
            Rows with counts, covariates and exposure. The default is the training rows.
        draws : int, optional
            How many evenly spaced draws to use, as one chain. The default is all, or as many as
            keep each group within 50,000,000 numbers.
        random_seed : int or Generator, optional
            The seed of the predictive draws.

        Returns
        -------
        DataTree
            The groups ``posterior``, ``observed_data``, ``posterior_predictive`` and
            ``log_likelihood``. The dimension ``observation`` numbers the repeated rows. If margins
            lack different rows, each has a dimension of its own, such as ``a_observation``.
        """
        rows = self._rows("by_margin", new)
        fitted = self._fitted
        posterior = _with_samples(self._idata["posterior"].to_dataset(), fitted.samples)
        most = draws_that_fit(rows) if draws is None else check_count("draws", draws, 2)
        if most < np.prod(fitted.samples):
            fitted = fitted.thinned(most)
            posterior = _with_samples(posterior, fitted.samples)
        prediction = Prediction(fitted, rows.covariates, len(rows.index))
        return by_margin(prediction, rows, posterior, np.random.default_rng(random_seed))

    def __repr__(self) -> str:
        chains, draws = self._fitted.samples
        spec = self._fitted.spec
        name = model_name(spec) if spec.predictors else spec.family.label
        return f"<Posterior of {name}: {chains} × {draws:,} draws>"


def predict(
    idata: xr.DataTree,
    new_frame: Any,
    *,
    model: pm.Model | None = None,
    random_seed: Any = None,
    group_effects: bool = True,
    history: Any = None,
) -> xr.DataTree:
    """Predict the true counts of new rows, from the posterior of a model that `build_model` made.

    The posterior carries its own terms, levels and transforms. A level of a grouping factor that
    it has not seen gets effects drawn from the population, the same for all its rows.

    Parameters
    ----------
    idata : DataTree
        The result of `pm.sample`. It is not changed.
    new_frame : DataFrame
        The covariates, groups and exposure of any number of rows.
    model : Model, optional
        Needed only for a posterior that lacks its specification, which lies in its
        ``constant_data``. The default is the model in context, if there is one.
    random_seed : int or Generator, optional
        The seed of the draws.
    group_effects : bool
        If False, all effects of groups and series are zero, and the frame needs no columns for
        them. Smooths stay.
    history : DataFrame, optional
        Earlier rows of the units, as in `Fit.predict`.

    Returns
    -------
    DataTree
        Its ``predictions`` group has the drawn counts ``y`` and their expected value ``mean``,
        each by chain, draw, row and margin.
    """
    idata, model = unwrapped(idata, model)
    draws = read_draws(idata, model, group_effects, "predict")
    if not (group_effects or history is None or history is False or draws.spec.panel):
        table.require_compatible({}, table.HISTORY, table.NO_EFFECTS)
    frame, rng, spec = as_frame(new_frame), np.random.default_rng(random_seed), draws.spec
    y, mean = _jointly(draws, frame, history, rng)

    labelled = frame.index.is_unique and frame.index.nlevels == 1
    coords = {
        "chain": idata["posterior"]["chain"].to_numpy(),
        "draw": idata["posterior"]["draw"].to_numpy(),
        "row": frame.index.to_numpy() if labelled else range(len(frame)),
        "margin": list(spec.margins),
    }
    dims = tuple(coords)
    predictions = xr.Dataset({"y": (dims, y), "mean": (dims, mean)}, coords)
    return xr.DataTree.from_dict({"predictions": predictions})


def score(
    idata: xr.DataTree,
    new: Any,
    *,
    model: pm.Model | None = None,
    random_seed: Any = None,
    group_effects: bool = True,
) -> pd.Series:
    """Score new rows by the posterior of a model that `build_model` made.

    Parameters
    ----------
    idata : DataTree
        The result of `pm.sample`.
    new : DataFrame
        Rows with their counts, covariates, groups and exposure.
    model : Model, optional
        As in `predict`.
    random_seed : int or Generator, optional
        The seed of the effects of groups that the posterior has not seen.
    group_effects : bool
        If False, all effects of groups and series are zero, and the frame needs no columns for
        them. Smooths stay.

    Returns
    -------
    Series
        The log of each row's probability, averaged over the draws, for its counts as they would
        be recorded. Its sum over held-out rows compares with that of `Fit.score`.
    """
    draws = read_draws(*unwrapped(idata, model), group_effects, "score")
    given = read_rows_like(draws.spec, new, "score")
    prediction = Prediction(draws, given.covariates, len(given.index))
    scores = prediction.score(given.rows.counts, random_seed)
    return pd.Series(scores, given.index, name="score")
