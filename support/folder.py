"""Replaces the files of one result in a folder together, so that an old report never sits beside new numbers.

Many of their formats have no room for a checksum, so the folder has a hidden list of them.
"""

import json
from collections.abc import Iterable, Mapping
from contextlib import ExitStack
from functools import partial
from pathlib import Path

from .arguments import as_path
from .atomic import PathLike, atomic_paths, patiently
from .checksums import checksum_of
from .errors import InputError
from .jsonfile import read_json
from .outputs import check_output, check_writable
from .signals import uninterrupted

CHECKSUMS = ".snspd-pnr-checksums.json"
Checksums = dict[str, dict[str, str]]  # by the kind of result, and then by the file's name


def check_folder(folder: PathLike, kind: str, names: Iterable[str], *, overwrite: bool) -> Path:
    """Refuse, before any long work, a folder in which a result of this kind cannot have these files."""
    check_writable(as_path(folder) / CHECKSUMS, folder)
    folder = as_path(folder)
    listed = checksums_in(folder).get(kind, {})
    for name in names:
        check_output(folder / name, kind, overwrite=overwrite, checksum=listed.get(name))
    return folder


def write_together(folder: PathLike, kind: str, contents: Mapping[str, bytes], *, overwrite: bool) -> None:
    """Put all contents on the disk before any of them replaces its file.

    The other files of the earlier result of this kind are removed, unless they have changed.
    """
    folder = check_folder(folder, kind, contents, overwrite=overwrite)
    listed = checksums_in(folder)
    earlier, listed[kind] = listed.get(kind, {}), {}
    with ExitStack() as to_the_end:
        with atomic_paths(*(folder / name for name in (*contents, CHECKSUMS))) as (*scratches, listing):
            for scratch, (name, content) in zip(scratches, contents.items(), strict=True):
                scratch.write_bytes(content)
                listed[kind][name] = checksum_of(scratch)
            listing.write_text(json.dumps(listed, indent=2) + "\n")
            to_the_end.enter_context(uninterrupted())
        written = {(folder / name).resolve() for name in contents}  # on Windows, names ignore their case
        for name, checksum in earlier.items():
            path = folder / name
            is_stale = path.resolve() not in written and path.resolve().is_relative_to(folder.resolve())
            if is_stale and path.is_file() and checksum_of(path) == checksum:
                patiently(partial(path.unlink, missing_ok=True))


def checksums_in(folder: Path) -> Checksums:
    """Those of the results that were written there. Without a readable list, no file counts as ours."""
    try:
        return read_json(folder / CHECKSUMS, Checksums)
    except (OSError, InputError):
        return {}
