"""Auxiliary measurements: those that a run takes only to correct its data.

Each kind is one module, with a subclass of `AuxiliaryMeasurement` and one of `Correction`. To add a
kind, write that module and list it here. The stages get `KINDS` from the driver, and name no kind.
A noise scaler lists any further kind that only it needs.
"""

from ..estimation.corrections import AuxiliaryKinds
from .preparation_errors import PreparationCorrection, PreparationMeasurement
from .readout_calibration import ReadoutCalibration, ReadoutCorrection

KINDS: AuxiliaryKinds = {
    ReadoutCalibration: ReadoutCorrection,
    PreparationMeasurement: PreparationCorrection,
}
