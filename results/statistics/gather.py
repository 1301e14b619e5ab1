from .tally_run import detector_named as detector_named  # noqa  # FORWARD  # fmt: skip  # isort: skip
from .tally_run import tally_run as gather  # noqa  # FORWARD  # fmt: skip  # isort: skip
