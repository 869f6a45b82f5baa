import matplotlib
import matplotlib.pyplot as plt
import pytest
import scipy.linalg  # noqa: F401 (SciPy has its own BLAS.)
from threadpoolctl import threadpool_limits

matplotlib.use("agg")
threadpool_limits(1)  # There is a worker for each core already.


@pytest.fixture(autouse=True)
def close_figures():
    yield
    plt.close("all")
