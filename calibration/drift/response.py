from .peak_search import Bins as Bins  # FORWARD  # fmt: skip  # isort: skip
from .peak_search import FoundPeaks as FoundPeaks  # FORWARD  # fmt: skip  # isort: skip
from .peak_search import Response as Response  # FORWARD  # fmt: skip  # isort: skip
from .peak_search import SIGNIFICANT as SIGNIFICANT  # FORWARD  # fmt: skip  # isort: skip
from .peak_search import likeliest_weights as likeliest_weights  # FORWARD  # fmt: skip  # isort: skip
