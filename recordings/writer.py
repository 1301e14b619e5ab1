from .recording import check_recording_output as check_recording_output  # noqa  # FORWARD  # fmt: skip  # isort: skip
