"""Runs dictfs and other programs."""

import json
import os
import subprocess
from pathlib import Path

ROOT = Path(__file__).resolve().parents[3]
DICTFS = Path(os.environ.get("DICTFS", ROOT / "build/release/tools/dictfs")).resolve()


class CommandFailed(AssertionError):
    pass


def run(*command, status=0, **options):
    """Returns the finished process, with its output as text unless `encoding=None`.

    Raises unless it exits with `status`; `status=None` accepts any.
    """
    if options.setdefault("encoding", "utf-8"):
        options.setdefault("errors", "surrogateescape")
    if "input" not in options:
        options.setdefault("stdin", subprocess.DEVNULL)
    options.setdefault("stdout", subprocess.PIPE)
    words = [os.fsdecode(word) if isinstance(word, bytes) else str(word) for word in command]
    result = subprocess.run(words, stderr=subprocess.PIPE, check=False, **options)
    if status is not None and result.returncode != status:
        raise CommandFailed(
            f"{words} exited with {result.returncode}, not {status}\n"
            f"{result.stdout or ''}\n{result.stderr}"
        )
    return result


def dictfs(*arguments, **options):
    return run(DICTFS, *arguments, **options)


def dictfs_json(*arguments, **options):
    return json.loads(dictfs(*arguments, "--json", errors="strict", **options).stdout)
