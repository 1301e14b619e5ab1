from .calibrate import calibrate_detectors as calibrate_detectors  # noqa  # FORWARD  # fmt: skip  # isort: skip
