from .text_lines import require_whole_number as require_whole_number  # noqa  # FORWARD  # fmt: skip  # isort: skip
