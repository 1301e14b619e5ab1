"""The core as an oscilloscope, and the search for the sync and the SNSPD's pulse with it."""

from ..capture_session import capture as capture  # noqa  # FORWARD  # fmt: skip  # isort: skip
