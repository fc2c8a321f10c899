import gc
import os

import matplotlib

matplotlib.use("Agg")
# The tests already share out the cores. This holds for the processes that they start.
if "PYTEST_XDIST_WORKER" in os.environ:
    os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")


def pytest_collection_finish():
    """Spare the garbage collector the imported libraries, which it would search again and again."""
    gc.freeze()
    gc.set_threshold(20_000)
