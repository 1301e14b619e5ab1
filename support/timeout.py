from .stopping import IdleTimeout as IdleTimeout  # noqa  # FORWARD  # fmt: skip  # isort: skip
from .stopping import checked_timeout as checked_timeout  # noqa  # FORWARD  # fmt: skip  # isort: skip
