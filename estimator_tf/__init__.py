"""Recovers a planet's incoherent light from a history of photon counts and mirror commands.

The names below, the `hcil-estimate` command and its files are the public interface. Everything in the
submodules may change. TensorFlow loads only when a fit needs it.
"""

from estimator_tf import _blas  # noqa: F401
from estimator_tf.api import combine, completeness, fit, inject, load
from estimator_tf.candidate import Candidate
from estimator_tf.result import Result
from hcil_sim.core.errors import InputError
from hcil_sim.core.version import __version__

__all__ = [
    "Candidate",
    "InputError",
    "Result",
    "__version__",
    "combine",
    "completeness",
    "fit",
    "inject",
    "load",
]
