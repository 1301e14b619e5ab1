from ..summary import summarize as summarize  # noqa  # FORWARD  # fmt: skip  # isort: skip
