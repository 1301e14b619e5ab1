"""A synthetic detector with known answers, as records or as an endless stream."""

from .parameters import DETECTORS, Detector, find_detector, several_detectors
from .records import Synthetic, SyntheticSet, synthesize, write_synthetic
from .sampling import DetectorStream, StreamPiece

__all__ = [
    "DETECTORS",
    "Detector",
    "DetectorStream",
    "StreamPiece",
    "Synthetic",
    "SyntheticSet",
    "find_detector",
    "several_detectors",
    "synthesize",
    "write_synthetic",
]
