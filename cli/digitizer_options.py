from .options import add_digitizer_options as add_digitizer_options  # noqa  # FORWARD  # fmt: skip  # isort: skip
from .options import read_digitizer as read_digitizer  # noqa  # FORWARD  # fmt: skip  # isort: skip
