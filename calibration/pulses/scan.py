from .preview import scan as scan  # noqa  # FORWARD  # fmt: skip  # isort: skip
