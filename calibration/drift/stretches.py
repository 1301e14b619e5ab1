from .segments import assess_recording as assess_recording  # FORWARD  # fmt: skip  # isort: skip
from .segments import is_steady as is_steady  # FORWARD  # fmt: skip  # isort: skip
