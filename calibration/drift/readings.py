from .evidence import Sight as Sight  # FORWARD  # fmt: skip  # isort: skip
