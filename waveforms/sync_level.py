from .edges import LOWEST_LEVEL as LOWEST_LEVEL  # noqa  # FORWARD  # fmt: skip  # isort: skip
from .edges import find_sync_level as find_sync_level  # noqa  # FORWARD  # fmt: skip  # isort: skip
from .edges import level_in_pulse_train as level_in_pulse_train  # noqa  # FORWARD  # fmt: skip  # isort: skip
