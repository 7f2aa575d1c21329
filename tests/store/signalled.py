"""Runs of the command that signal themselves at a chosen moment."""

import contextlib
import subprocess
import sys

from tests.pipeline.support import process

# Signals itself at its nth change to the file system. Children are forked, which saves importing again.
SIGNALLED_RUNS = """
import os, resource, sys
import hyperspec
from hyperspec.cli import console
hyperspec.run, hyperspec.open_dataset, hyperspec.align
CHANGES = ("os.mkdir", "os.rename", "os.remove", "os.rmdir", "s3.change")

if any("s3://" in argument for argument in sys.argv):
    from s3fs import S3FileSystem
    call = S3FileSystem._call_s3
    def audited(self, method, *args, **kwargs):
        if method.startswith(("put", "copy", "delete")):
            sys.audit("s3.change")
        return call(self, method, *args, **kwargs)
    S3FileSystem._call_s3 = audited

for line in sys.stdin:
    number, moment, limit = map(int, line.split())
    if (child := os.fork()) == 0:
        count = 0
        def count_changes(event, args):
            global count
            if event in CHANGES or (event == "open" and args[1] in ("w", "x")):
                count += 1
                if count == moment:
                    os.kill(os.getpid(), number)
        os.dup2(2, 1)
        sys.addaudithook(count_changes)
        if limit:
            resource.setrlimit(resource.RLIMIT_FSIZE, (limit, limit))
        try:
            console(sys.argv[1:])
        except SystemExit as stop:
            print(f"{count} changes", file=sys.stderr, flush=True)
            os._exit(stop.code)
    print(os.waitstatus_to_exitcode(os.waitpid(child, 0)[1]), flush=True)
"""


@contextlib.contextmanager
def attempts(log, *arguments):
    """A function that runs the command once more, and returns its exit status and messages."""
    command = [sys.executable, "-c", SIGNALLED_RUNS, *arguments]
    options = {"stdin": subprocess.PIPE, "stdout": subprocess.PIPE, "text": True}
    with (
        open(log, "a") as errors,
        process(*command, env={"DASK_HYPERSPEC__MEMORY": "5MB"}, stderr=errors, **options) as server,
    ):

        def run(number=0, moment=0, largest_file=0):
            log.write_text("")
            print(int(number), moment, largest_file, file=server.stdin, flush=True)
            return int(server.stdout.readline()), log.read_text()

        yield run
