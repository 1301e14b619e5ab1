from ..projection import LONG_AGO as LONG_AGO  # noqa  # FORWARD  # fmt: skip  # isort: skip
