from .named_arrays import HEADER_BYTES as HEADER_BYTES  # noqa  # FORWARD  # fmt: skip  # isort: skip
