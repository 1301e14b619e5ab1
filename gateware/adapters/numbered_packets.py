from .packets import MARK as MARK  # noqa  # FORWARD  # fmt: skip  # isort: skip
from .packets import TRAILER_MARK as TRAILER_MARK  # noqa  # FORWARD  # fmt: skip  # isort: skip
from .packets import TRAILER_SENT as TRAILER_SENT  # noqa  # FORWARD  # fmt: skip  # isort: skip
from .packets import TRAILER_TOKEN as TRAILER_TOKEN  # noqa  # FORWARD  # fmt: skip  # isort: skip
