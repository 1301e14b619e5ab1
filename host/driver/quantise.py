from .loading import quantise as quantise  # noqa  # FORWARD  # fmt: skip  # isort: skip
