"""Check all files of a sealed store."""

import functools

from hyperspec.engine.progress import run_here
from hyperspec.store.checksums import describe_fault, is_sound
from hyperspec.store.seal import Seal

_FILES_A_TASK = 16


def faults_of(seal: Seal) -> list[str]:
    """Each file that is lost or changed, in words. No chunk needs to be decoded for it."""
    by_file: dict[str, str] = {}
    sizes: dict[str, int] = {}  # as read, since a web server may list none

    def check(files: list[str]) -> None:
        for file in files:
            content = (seal.store / file).read()
            sizes[file] = len(content or b"")
            if not is_sound(content):
                by_file[file] = describe_fault(seal.store / file, content)

    files = [file for name in seal.arrays for file in seal.chunk_files(name)]
    groups = [files[start : start + _FILES_A_TASK] for start in range(0, len(files), _FILES_A_TASK)]
    if groups:
        run_here([functools.partial(check, group) for group in groups], "checking files")
    # A sound chunk may still be that of another result, as after a copy over an older one that broke off.
    named = {file.partition("/")[0] for file in by_file}
    unlike = [name for name in seal.unlike(sizes) if name not in named]
    mixed = [f"{seal.store / name} holds other chunks than were written" for name in unlike]
    return [*seal.metadata_faults(), *(by_file[file] for file in files if file in by_file), *mixed]
