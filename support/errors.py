"""What the package raises and warns. Each message names the cause and the remedy."""

import warnings


class Coded(Exception):
    """A message for people, and a `code` for programs. The code stays when the words change."""

    def __init__(self, message: str, code: str = "") -> None:
        super().__init__(message)
        self.code = code


class PnrError(Coded):
    """Any refusal. The command line prints these without a traceback."""


class InputError(PnrError, ValueError):
    """A file, array or option that cannot be used as it is."""


class CalibrationError(PnrError):
    """Recordings that give no calibration, or a calibration that does not fit the data or the core."""


class DeviceError(PnrError):
    """A device that is absent, silent, foreign or no longer in the state that we left it in."""


class BuildError(PnrError):
    """A tool that is missing or failed, or a design that missed its timing."""


class PnrWarning(Coded, UserWarning):
    """Something was assumed, or the result should be checked."""


def warn(message: str, code: str) -> None:
    warnings.warn(PnrWarning(message, code), stacklevel=3)
