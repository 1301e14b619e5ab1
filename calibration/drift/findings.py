from .segments import Finding as Finding  # FORWARD  # fmt: skip  # isort: skip
from .segments import findings_in as findings_in  # FORWARD  # fmt: skip  # isort: skip
from .segments import in_sentences as in_sentences  # FORWARD  # fmt: skip  # isort: skip
