from .quality import RecordingSummary as RecordingSummary  # noqa  # FORWARD  # fmt: skip  # isort: skip
from .quality import Statistics as Statistics  # noqa  # FORWARD  # fmt: skip  # isort: skip
