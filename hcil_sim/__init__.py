"""A simulator of the HCIL testbed, and the controller that holds its dark hole.

The names below are the public API. Everything in the submodules may change.
"""

from hcil_sim._version import __version__
from hcil_sim.api import simulate
from hcil_sim.control.maintenance import MaintenanceController
from hcil_sim.io.errors import InputError

__all__ = ["InputError", "MaintenanceController", "__version__", "simulate"]
