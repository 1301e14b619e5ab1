from ..waveforms.overloads import code_limits as code_limits  # noqa  # FORWARD  # fmt: skip  # isort: skip
