"""The scratch folder goes away however the work ends."""

import errno
import os
import signal
import subprocess
import sys
from concurrent.futures import ThreadPoolExecutor

import pytest

from coxjax._streaming import scratch as module
from coxjax._streaming.scratch import Scratch

posix = pytest.mark.skipif(os.name != "posix", reason="needs POSIX signals and limits")


def use(parent):
    with Scratch(parent) as scratch:
        scratch.path("a").write_text("rows")
        scratch.path("a").mkdir()
        assert len(list(scratch.folder.iterdir())) == 2
        return signal.getsignal(signal.SIGTERM)


def test_only_its_own_folder_is_removed(tmp_path):
    (tmp_path / "kept").touch()
    before = signal.getsignal(signal.SIGTERM)
    use(tmp_path)
    with ThreadPoolExecutor(1) as pool:
        pool.submit(use, tmp_path).result()
    assert [path.name for path in tmp_path.iterdir()] == ["kept"]
    assert signal.getsignal(signal.SIGTERM) == before


@pytest.mark.parametrize("error", [ValueError("x"), KeyboardInterrupt(), OSError(errno.EIO, "x")])
def test_errors_pass_through(tmp_path, error):
    with pytest.raises(type(error)) as caught, Scratch(tmp_path) as scratch:
        scratch.path("a").touch()
        raise error
    assert caught.value is error
    assert not list(tmp_path.iterdir())


def test_a_missing_folder_is_named(tmp_path):
    with pytest.raises(FileNotFoundError, match=r"cannot go in .*absent.*scratch="):
        use(tmp_path / "absent")


@posix
def test_no_room_is_explained(tmp_path):
    import resource

    limits = resource.getrlimit(resource.RLIMIT_FSIZE)
    with pytest.raises(OSError, match=r"no room .*scratch="), Scratch(tmp_path) as scratch:
        assert scratch.folder.stat().st_mode & 0o077 == 0
        resource.setrlimit(resource.RLIMIT_FSIZE, (1000, limits[1]))
        try:
            scratch.path("a").write_bytes(bytes(100_000))
        finally:
            resource.setrlimit(resource.RLIMIT_FSIZE, limits)
    assert not list(tmp_path.iterdir())


def test_the_callers_signal_handler_stays(tmp_path):
    before = signal.signal(signal.SIGTERM, signal.default_int_handler)
    try:
        assert use(tmp_path) is signal.default_int_handler
        assert signal.getsignal(signal.SIGTERM) is signal.default_int_handler
    finally:
        signal.signal(signal.SIGTERM, before)


@posix
@pytest.mark.parametrize("name", ["SIGTERM", "SIGHUP", "SIGINT"])
def test_a_signal_removes_the_folders_and_ends_the_process(tmp_path, name):
    program = f"""
import runpy, signal, sys
signal.signal(signal.SIGHUP, signal.SIG_DFL)
signal.signal(signal.SIGINT, signal.default_int_handler)
Scratch = runpy.run_path(sys.argv[1])["Scratch"]  # spares the import of JAX
with Scratch(sys.argv[2]) as first, Scratch(sys.argv[2]):
    with Scratch(sys.argv[2]):
        first.path("a").touch()
    signal.raise_signal(signal.{name})
"""
    command = [sys.executable, "-c", program, module.__file__, tmp_path]
    result = subprocess.run(command, capture_output=True, timeout=60)
    assert result.returncode == -getattr(signal, name)
    assert not list(tmp_path.iterdir())
