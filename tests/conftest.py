import os

import matplotlib

matplotlib.use("Agg")
# The tests already share out the cores. This holds for the processes that they start.
if "PYTEST_XDIST_WORKER" in os.environ:
    os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")
