from .survey import MeanPulse as MeanPulse  # noqa  # FORWARD  # fmt: skip  # isort: skip
from .survey import find_detector_pulse as find_detector_pulse  # noqa  # FORWARD  # fmt: skip  # isort: skip
