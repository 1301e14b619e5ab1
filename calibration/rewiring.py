from .preparation import Rewiring as Rewiring  # noqa  # FORWARD  # fmt: skip  # isort: skip
from .calibration import delay_by_whole_samples as delay_by_whole_samples  # noqa  # FORWARD  # fmt: skip  # isort: skip
from ..waveforms.shifts import shifted as shifted  # noqa  # FORWARD  # fmt: skip  # isort: skip
