from .uart import decode_frame as decode_frame  # noqa  # FORWARD  # fmt: skip  # isort: skip
from .uart import encode_frame as encode_frame  # noqa  # FORWARD  # fmt: skip  # isort: skip
from .uart import encode_request as encode_request  # noqa  # FORWARD  # fmt: skip  # isort: skip
