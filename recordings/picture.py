from .inspection import save_picture as save_picture  # noqa  # FORWARD  # fmt: skip  # isort: skip
