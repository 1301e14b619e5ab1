from .ssh import connect as connect  # noqa  # FORWARD  # fmt: skip  # isort: skip
