"""Expects a refusal or a warning by its code, so that its words can change."""

import warnings
from contextlib import contextmanager

import pytest

from snspd_pnr import PnrError, PnrWarning


@contextmanager
def refused(code, *facts, kind=PnrError):
    """The block raises this problem, whose message has these facts: a file's name, a value, an option."""
    with pytest.raises(kind) as caught:
        yield caught
    assert caught.value.code == code, caught.value
    assert [fact for fact in facts if str(fact) not in str(caught.value)] == [], caught.value


@contextmanager
def warned(code, *facts):
    """The block gives this warning, among any others."""
    with warnings.catch_warnings(record=True, action="always") as held:
        yield held
    ours = [warning.message for warning in held if isinstance(warning.message, PnrWarning)]
    texts = [str(warning) for warning in ours if warning.code == code]
    assert any(all(str(fact) in text for fact in facts) for text in texts), ours
