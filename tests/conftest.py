import gc

import matplotlib
import matplotlib.pyplot as plt
import pytest
import scipy.linalg  # noqa: F401 (SciPy has its own BLAS.)
from threadpoolctl import threadpool_limits

matplotlib.use("agg")
threadpool_limits(1)  # There is a worker for each core already.


def pytest_collection_finish():
    gc.freeze()  # Each full collection would otherwise walk through all the imported modules.


@pytest.fixture(autouse=True)
def close_figures():
    yield
    plt.close("all")
