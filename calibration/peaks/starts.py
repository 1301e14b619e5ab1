from .likelihood import by_posteriors as by_posteriors  # noqa  # FORWARD  # fmt: skip  # isort: skip
from .likelihood import start_from as start_from  # noqa  # FORWARD  # fmt: skip  # isort: skip
from .likelihood import with_light as with_light  # noqa  # FORWARD  # fmt: skip  # isort: skip
