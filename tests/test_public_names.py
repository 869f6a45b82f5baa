"""The public names are a promise, so adding one must be deliberate."""

import pymc_polyaeppli as pa


def test_these_are_the_public_names():
    assert set(pa.__all__) == {
        *("MPA", "WMPA", "GammaMPA", "PolyaAeppli", "WeightedPolyaAeppli"),
        *("FrequencyTable", "datasets", "stats"),
        *("fit", "build_model", "predict", "compare", "simulation_study"),
        *("predictive_frequencies", "plot_frequencies", "plot_rootogram", "goodness_of_fit", "loo"),
    }
    assert all(getattr(pa, name).__doc__ for name in pa.__all__)
    assert set(pa.datasets.__all__) == {"australian_health", "spanish_motor"}
    assert set(pa.stats.__all__) == {
        *("mpa", "wmpa", "gamma_mpa", "polya_aeppli", "weighted_polya_aeppli")
    }
