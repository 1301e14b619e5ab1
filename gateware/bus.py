from .formats import ADDRESS_BITS as ADDRESS_BITS  # noqa  # FORWARD  # fmt: skip  # isort: skip
from .formats import BUS_LATENCY as BUS_LATENCY  # noqa  # FORWARD  # fmt: skip  # isort: skip
