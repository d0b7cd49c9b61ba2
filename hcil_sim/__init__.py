"""A simulator of coronagraphs, the controller that holds a dark hole, and the recorder of its frames.

The names below are the public API. Everything in the submodules may change.
"""

from hcil_sim.api import simulate
from hcil_sim.control.maintenance import MaintenanceController
from hcil_sim.control.observing import observe
from hcil_sim.core.errors import InputError
from hcil_sim.core.recorder import Recorder
from hcil_sim.core.version import __version__
from hcil_sim.optics.model import OpticalModel
from hcil_sim.planning.forecasts import Forecast, forecast
from hcil_sim.planning.hours import HoursForecast, forecast_hours
from hcil_sim.planning.plan import Plan
from hcil_sim.planning.target import Target

__all__ = [
    "Forecast",
    "HoursForecast",
    "InputError",
    "MaintenanceController",
    "OpticalModel",
    "Plan",
    "Recorder",
    "Target",
    "__version__",
    "forecast",
    "forecast_hours",
    "observe",
    "simulate",
]
