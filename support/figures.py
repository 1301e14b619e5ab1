from .display import COLOURS as COLOURS  # noqa  # FORWARD  # fmt: skip  # isort: skip
from .display import legend as legend  # noqa  # FORWARD  # fmt: skip  # isort: skip
from .display import panels as panels  # noqa  # FORWARD  # fmt: skip  # isort: skip
from .display import saved as saved  # noqa  # FORWARD  # fmt: skip  # isort: skip
