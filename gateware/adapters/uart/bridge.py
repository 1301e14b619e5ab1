from ..uart_bridge import UartBridge as UartBridge  # noqa  # FORWARD  # fmt: skip  # isort: skip
