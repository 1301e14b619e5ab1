from .quality import class_labels as class_labels  # noqa  # FORWARD  # fmt: skip  # isort: skip
from .quality import short_repr as short_repr  # noqa  # FORWARD  # fmt: skip  # isort: skip
