from .find import describe as describe  # noqa  # FORWARD  # fmt: skip  # isort: skip
from .find import matching_files as matching_files  # noqa  # FORWARD  # fmt: skip  # isort: skip
