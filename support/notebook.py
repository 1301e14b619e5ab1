from .display import axes_or_new as axes_or_new  # noqa  # FORWARD  # fmt: skip  # isort: skip
from .display import html_table as html_table  # noqa  # FORWARD  # fmt: skip  # isort: skip
from .display import text_table as text_table  # noqa  # FORWARD  # fmt: skip  # isort: skip
