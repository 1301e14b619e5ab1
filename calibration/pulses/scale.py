from ..calibration import Scale as Scale  # noqa  # FORWARD  # fmt: skip  # isort: skip
from ...waveforms.digitizer import adc_step as adc_step  # noqa  # FORWARD  # fmt: skip  # isort: skip
from .preview import choose_scale as choose_scale  # noqa  # FORWARD  # fmt: skip  # isort: skip
