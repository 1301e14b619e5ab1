from .publication import check_statistics_folder as check_statistics_folder  # FORWARD  # fmt: skip  # isort: skip
from .publication import write_statistics as write_statistics  # FORWARD  # fmt: skip  # isort: skip
