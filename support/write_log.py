from .outputs import WriteLog as WriteLog  # noqa  # FORWARD  # fmt: skip  # isort: skip
