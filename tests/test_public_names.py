"""The public names are a promise, so adding one must be deliberate."""

import importlib.metadata

import pymc_polyaeppli as pa


def test_these_are_the_public_names():
    assert set(pa.__all__) == {
        *("MPA", "WMPA", "GammaMPA", "NegBinMPA", "PolyaAeppli", "WeightedPolyaAeppli"),
        *("LatentClasses", "LatentFactors", "ZeroInflated", "ZeroTruncated", "TopCoded"),
        *(
            "FrequencyTable",
            "Fit",
            "Posterior",
            "datasets",
            "stats",
            "dims",
            "bambi_family",
            "__version__",
        ),
        *("fit", "select", "load", "build_model", "predict", "score", "simulation_study"),
        *("compare", "likelihood_ratio", "predictive_frequencies", "goodness_of_fit", "loo"),
        *(
            "plot_frequencies",
            "plot_rootogram",
            "plot_residuals",
            "plot_calibration",
            "cross_validate",
            "plot_effects",
            "plot_forecast",
            "plot_dependence",
        ),
    }
    assert all(getattr(pa, name).__doc__ for name in pa.__all__)
    assert set(pa.datasets.__all__) == {"australian_health", "spanish_motor"}
    assert set(pa.dims.__all__) == {"MPA", "WMPA", "GammaMPA", "NegBinMPA"}
    assert set(pa.stats.__all__) == {
        *("mpa", "wmpa", "gamma_mpa", "nb_mpa", "polya_aeppli", "weighted_polya_aeppli"),
        *("latent_classes", "latent_factors", "zero_inflated", "zero_truncated", "top_coded"),
        *("Multivariate", "Univariate", "Conditional"),
    }


def test_the_version_is_that_of_the_installed_package():
    assert pa.__version__ == importlib.metadata.version("pymc-polyaeppli")
