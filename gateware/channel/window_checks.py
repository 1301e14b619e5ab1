from .classifier import is_clipped as is_clipped  # noqa  # FORWARD  # fmt: skip  # isort: skip
