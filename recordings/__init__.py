"""Reads what instruments write, and writes our own recordings.

`recording` takes four steps from files to traces: `find` the files, parse their `formats`, `choose` the
detectors' and the sync channel, and `assemble` their records. Throughout, the samples stay on disk.
"""

from .inspection import inspect_recording as inspect_recording
from .recording import TracesLike as TracesLike
from .recording import read_detectors as read_detectors
from .recording import read_recordings as read_recordings
from .recording import read_traces as read_traces
from .recording import write_traces as write_traces
