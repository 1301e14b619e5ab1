from .errors import hold_warnings as hold_warnings  # noqa  # FORWARD  # fmt: skip  # isort: skip
from .errors import noted_warnings as noted_warnings  # noqa  # FORWARD  # fmt: skip  # isort: skip
from .errors import release_warnings as release_warnings  # noqa  # FORWARD  # fmt: skip  # isort: skip
from .errors import reworded as reworded  # noqa  # FORWARD  # fmt: skip  # isort: skip
