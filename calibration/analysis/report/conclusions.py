from ..summary import conclusions as conclusions  # noqa  # FORWARD  # fmt: skip  # isort: skip
