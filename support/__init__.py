"""Errors, argument checks, display, safe writes and versioned JSON. There is no physics here."""

from . import outputs as atomic  # noqa  # FORWARD  # fmt: skip  # isort: skip
