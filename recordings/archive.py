from .formats.input_file import DEFLATE_BEST_RATIO as DEFLATE_BEST_RATIO  # noqa  # FORWARD  # fmt: skip  # isort: skip
