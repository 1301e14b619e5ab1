from .bridges import COMMAND as COMMAND  # noqa  # FORWARD  # fmt: skip  # isort: skip
from .bridges import KEY as KEY  # noqa  # FORWARD  # fmt: skip  # isort: skip
from .bridges import MAILBOX as MAILBOX  # noqa  # FORWARD  # fmt: skip  # isort: skip
from .bridges import MailboxBridge as MailboxBridge  # noqa  # FORWARD  # fmt: skip  # isort: skip
from .bridges import TAG_BITS as TAG_BITS  # noqa  # FORWARD  # fmt: skip  # isort: skip
