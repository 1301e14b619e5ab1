from .outputs import Ownership as Ownership  # noqa  # FORWARD  # fmt: skip  # isort: skip
