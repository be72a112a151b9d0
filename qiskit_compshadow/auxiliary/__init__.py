"""Auxiliary measurements: the circuits that a run sends only to correct its data.

Each kind is one module, with a subclass of `AuxiliaryMeasurement` and one of `Correction`. To add a
kind, write that module and list it here. The stages get `KINDS` from the driver, and name no kind.
A noise scaler (the part of gate mitigation that changes the noise) lists any further kind that only
it needs.
"""

from ..estimation.corrections import AuxiliaryKinds
from .preparation_errors import PreparationCorrection, PreparationMeasurement
from .readout_calibration import ReadoutCalibration, ReadoutCorrection

KINDS: AuxiliaryKinds = {
    ReadoutCalibration: ReadoutCorrection,
    PreparationMeasurement: PreparationCorrection,
}
