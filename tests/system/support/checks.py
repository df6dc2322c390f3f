"""Assertions that several test files use."""

import contextlib
import errno
import os
import time


@contextlib.contextmanager
def fails_with(*codes):
    wanted = " or ".join(errno.errorcode[code] for code in codes)
    try:
        yield
    except OSError as error:
        assert error.errno in codes, f"{error}, not {wanted}"
    else:
        raise AssertionError(f"succeeded instead of failing with {wanted}")


def assert_content(path, expected):
    """Names the first difference, where a plain comparison would print megabytes."""
    actual = path.read_bytes()
    if actual != expected:
        offset = len(os.path.commonprefix([actual, bytes(expected)]))
        raise AssertionError(
            f"{path} has {len(actual)} bytes for {len(expected)} expected, and differs at {offset}"
        )


def wait_idly_until(condition, what):
    """Asking is use, so it leaves the mount alone for ever longer in between."""
    for pause in (3.5, 4, 5, 8, 15, 30, 45):
        time.sleep(pause)
        if condition():
            return
    raise AssertionError(f"gave up waiting for {what}")


def pages_by(stats, table):
    """The non-zero page counts under "methods" or "dictionaries"."""
    return {name: entry["pages"] for name, entry in stats[table].items() if entry["pages"]}
