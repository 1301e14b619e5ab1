from ..uart_bridge import BOUNDARY as BOUNDARY  # noqa  # FORWARD  # fmt: skip  # isort: skip
from ..uart_bridge import ESCAPE as ESCAPE  # noqa  # FORWARD  # fmt: skip  # isort: skip
from ..uart_bridge import ESCAPE_MASK as ESCAPE_MASK  # noqa  # FORWARD  # fmt: skip  # isort: skip
from ..uart_bridge import MIN_BURST as MIN_BURST  # noqa  # FORWARD  # fmt: skip  # isort: skip
from ..uart_bridge import REPLY_HEADER as REPLY_HEADER  # noqa  # FORWARD  # fmt: skip  # isort: skip
from ..uart_bridge import REQUEST_HEADER as REQUEST_HEADER  # noqa  # FORWARD  # fmt: skip  # isort: skip
from ..uart_bridge import SEQUENCE_BITS as SEQUENCE_BITS  # noqa  # FORWARD  # fmt: skip  # isort: skip
from ..uart_bridge import VERSION as VERSION  # noqa  # FORWARD  # fmt: skip  # isort: skip
