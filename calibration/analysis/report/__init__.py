from ..html_report import check_report_folder as check_report_folder  # noqa  # FORWARD  # fmt: skip  # isort: skip
from ..html_report import draw_figures as draw_figures  # noqa  # FORWARD  # fmt: skip  # isort: skip
from ..html_report import write_report as write_report  # noqa  # FORWARD  # fmt: skip  # isort: skip
