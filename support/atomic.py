from .outputs import NO_ROOM as NO_ROOM  # noqa  # FORWARD  # fmt: skip  # isort: skip
from .arguments import PathLike as PathLike  # noqa  # FORWARD  # fmt: skip  # isort: skip
from .outputs import atomic_path as atomic_path  # noqa  # FORWARD  # fmt: skip  # isort: skip
from .outputs import atomic_paths as atomic_paths  # noqa  # FORWARD  # fmt: skip  # isort: skip
from .outputs import cause_and_remedy as cause_and_remedy  # noqa  # FORWARD  # fmt: skip  # isort: skip
from .outputs import patiently as patiently  # noqa  # FORWARD  # fmt: skip  # isort: skip
