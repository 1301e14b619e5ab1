from .shapes import PEAKS as PEAKS  # noqa  # FORWARD  # fmt: skip  # isort: skip
