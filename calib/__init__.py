"""Probabilistic calibration and uncertainty analysis for health-economic models.

Public names are imported on first use, so that the command line starts at once.
"""

from importlib import import_module
from typing import TYPE_CHECKING, Any

from calib._version import __version__ as __version__

_HOMES = {
    "AnalysisError": "errors",
    "InputError": "errors",
    "TableFile": "inputs.sources",
    "read_priors": "inputs.priors",
    "read_targets": "inputs.targets",
    "CompartmentModel": "simulate.compartments.model",
    "batched": "simulate.functions",
}
__all__ = sorted(_HOMES)

if TYPE_CHECKING:
    from calib.errors import AnalysisError as AnalysisError
    from calib.errors import InputError as InputError
    from calib.inputs.priors import read_priors as read_priors
    from calib.inputs.sources import TableFile as TableFile
    from calib.inputs.targets import read_targets as read_targets
    from calib.simulate.compartments.model import CompartmentModel as CompartmentModel
    from calib.simulate.functions import batched as batched
else:

    def __getattr__(name: str) -> Any:
        if name not in _HOMES:
            raise AttributeError(f"module 'calib' has no attribute '{name}'")
        return getattr(import_module(f"calib.{_HOMES[name]}"), name)

    def __dir__() -> list[str]:
        return [*__all__, "__version__"]
