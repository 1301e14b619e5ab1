from .record_and_monitor import monitor as monitor  # noqa  # FORWARD  # fmt: skip  # isort: skip
