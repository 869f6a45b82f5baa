"""Run `python -m tests.benchmarks`, or name some parts after it. Keep the machine quiet."""

import sys
import warnings

from tests.benchmarks import (
    calibration,
    corners,
    evidence,
    first_call,
    fits,
    gradient,
    growth,
    latent,
    margins,
    pooled,
    ratios,
    sizes,
)

PARTS = {
    "gradient": gradient.run,
    "mixtures": gradient.run_mixtures,
    "scaling": gradient.run_scaling,
    "cold": gradient.run_cold,
    "first": first_call.run,
    "corners": corners.run,
    "fits": fits.run_fits,
    "large": fits.run_large_counts,
    "growth": growth.run,
    "evidence": evidence.run,
    "groups": pooled.run_levels,
    "series": pooled.run_series,
    "folds": pooled.run_folds,
    "margins": margins.run,
    "select": latent.run_select,
    "sampling": latent.run_sampling,
    "profiles": sizes.run_profiles,
    "panel": sizes.run_panel,
    "levels": sizes.run_levels,
    "sums": sizes.run_sums,
    "study": fits.run_study,
    "counts": ratios.run_counts,
    "pooled": ratios.run_pooled,
    "search": ratios.run_search,
    "million": ratios.run_rows,
    "nuts": fits.run_nuts,
    "checks": fits.run_checks,
    "noise": calibration.run_noise,
    "coverage": calibration.run_levels,
    "anova": calibration.run_tests,
    "joint": calibration.run_joint,
    "totals": calibration.run_totals,
    "contrasts": calibration.run_contrasts,
    "errors": calibration.run_time,
}

if __name__ == "__main__":
    warnings.filterwarnings("ignore", "The fit is on the boundary")
    for name in sys.argv[1:] or PARTS:
        PARTS[name]()
