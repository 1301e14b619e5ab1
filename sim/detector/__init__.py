"""A synthetic detector with known answers, as records or as an endless stream."""

from .parameters import DETECTORS, Detector, find_detector, several_detectors
from .records import synthesize
from .sampling import DetectorStream

__all__ = ["DETECTORS", "Detector", "DetectorStream", "find_detector", "several_detectors", "synthesize"]
