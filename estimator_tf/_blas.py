"""Imported first, to load numpy and scipy with BLAS threads that sleep soon after their work.

By default they spin for a while, on cores that the fit's own threads then lack.
"""

import importlib
import os

if "OPENBLAS_THREAD_TIMEOUT" not in os.environ:
    os.environ["OPENBLAS_THREAD_TIMEOUT"] = "18"  # The power of two of the processor's cycles.
    try:
        importlib.import_module("scipy.linalg")
    finally:
        del os.environ["OPENBLAS_THREAD_TIMEOUT"]
