"""Run `python -m tests.benchmarks`, or name some parts after it. Keep the machine quiet."""

import sys

from tests.benchmarks import fits, gradient

PARTS = {
    "gradient": gradient.run,
    "scaling": gradient.run_scaling,
    "cold": gradient.run_cold,
    "fits": fits.run_fits,
    "study": fits.run_study,
    "million": fits.run_million,
    "nuts": fits.run_nuts,
    "checks": fits.run_checks,
}

if __name__ == "__main__":
    for name in sys.argv[1:] or PARTS:
        PARTS[name]()
