from .display import announce as announce  # noqa  # FORWARD  # fmt: skip  # isort: skip
from .display import progress as progress  # noqa  # FORWARD  # fmt: skip  # isort: skip
from .display import show_progress as show_progress  # noqa  # FORWARD  # fmt: skip  # isort: skip
