from .outputs import check_folder as check_folder  # noqa  # FORWARD  # fmt: skip  # isort: skip
from .outputs import checksums_in as checksums_in  # noqa  # FORWARD  # fmt: skip  # isort: skip
from .outputs import write_together as write_together  # noqa  # FORWARD  # fmt: skip  # isort: skip
