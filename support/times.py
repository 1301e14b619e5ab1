from .numbers import parse_setting as parse_setting  # noqa  # FORWARD  # fmt: skip  # isort: skip
from .numbers import parse_time as parse_time  # noqa  # FORWARD  # fmt: skip  # isort: skip
