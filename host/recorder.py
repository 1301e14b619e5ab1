from .record_and_monitor import record as record  # noqa  # FORWARD  # fmt: skip  # isort: skip
