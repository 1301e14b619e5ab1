from .board import BOARDS as BOARDS  # noqa  # FORWARD  # fmt: skip  # isort: skip
