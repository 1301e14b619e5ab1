from .stopping import ENDING as ENDING  # noqa  # FORWARD  # fmt: skip  # isort: skip
from .stopping import asked_to_stop as asked_to_stop  # noqa  # FORWARD  # fmt: skip  # isort: skip
from .stopping import cleaning_up as cleaning_up  # noqa  # FORWARD  # fmt: skip  # isort: skip
from .stopping import uninterrupted as uninterrupted  # noqa  # FORWARD  # fmt: skip  # isort: skip
