"""A simulator of the HCIL testbed, and the controller that holds its dark hole.

The names below are the public API. Everything in the submodules may change.
"""

from hcil_sim.api import simulate
from hcil_sim.control.maintenance import MaintenanceController
from hcil_sim.core.errors import InputError
from hcil_sim.core.version import __version__
from hcil_sim.forecasts import Forecast, forecast
from hcil_sim.planning.plan import Plan

__all__ = ["Forecast", "InputError", "MaintenanceController", "Plan", "__version__", "forecast", "simulate"]
