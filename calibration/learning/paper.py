from ...waveforms.edges import slope_per_ps as slope_per_ps  # noqa  # FORWARD  # fmt: skip  # isort: skip
