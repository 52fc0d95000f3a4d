import logging
import os

# One BLAS thread per process, because the test run uses several processes.
os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")
os.environ.setdefault("MPLBACKEND", "Agg")
logging.getLogger("pymc").setLevel(logging.ERROR)
