"""What a test needs from the machine. A lack skips the test, except in CI, where it fails it."""

import os
import shutil

import pytest


def need(condition, what):
    if condition:
        return
    if os.environ.get("CI") == "true":
        pytest.fail(f"this test needs {what}")
    pytest.skip(f"NOT RUN: needs {what}")


def need_root():
    need(os.geteuid() == 0, "root")


def need_fuse():
    need(os.access("/dev/fuse", os.R_OK | os.W_OK), "access to /dev/fuse")


def need_loop_devices():
    need_root()
    need(os.path.exists("/dev/loop-control"), "loop devices")


def need_programs(*names):
    for name in names:
        need(shutil.which(name), f"the program {name}; run tools/install-deps")
