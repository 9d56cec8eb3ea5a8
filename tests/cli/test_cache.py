import os
import warnings

import jax
import pytest

from coxjax._cli import cache, main
from tests.knobs import set_limits

pytestmark = pytest.mark.skipif(os.name == "nt", reason="uses POSIX permissions")


@pytest.fixture
def root(tmp_path, monkeypatch):
    monkeypatch.setenv("COXJAX_CACHE", str(tmp_path / "cache"))
    before = jax.config.jax_compilation_cache_dir
    cache._configure({"jax_compilation_cache_dir": None})
    yield tmp_path / "cache"
    cache._configure({"jax_compilation_cache_dir": before})


def run(power=2, wanted=True):
    """Call a newly made function, as a new process would, and say whether the cache had it."""
    events = []

    def listen(event, **_):
        events.append(event)

    jax.monitoring.register_event_listener(listen)
    try:
        with warnings.catch_warnings(action="error"), cache.compiled_code_kept(wanted):
            assert jax.jit(lambda x: x**power)(3.0) == 3**power
    finally:
        jax.monitoring.unregister_event_listener(listen)
    return "/jax/compilation_cache/cache_hits" in events


def entries(root):
    return sorted(root.glob("*/*-cache"))


def test_the_second_run_reuses_the_first_one_s_code(root):
    assert [run(), run(), run(wanted=False)] == [False, True, False]
    assert root.stat().st_mode & 0o077 == 0
    assert jax.config.jax_compilation_cache_dir is None


@pytest.mark.parametrize("sealed", [False, True])
@pytest.mark.parametrize(
    "damage", [lambda b: b[: len(b) // 2], lambda b: b[:20] + b"damage" + b[26:]]
)
def test_a_damaged_entry_is_replaced(root, damage, sealed):
    run()
    (entry,) = entries(root)
    entry.write_bytes(damage(entry.read_bytes()))
    if sealed:  # as if it had been written badly in the first place
        cache._seal(entry).write_bytes(cache._checksum(entry))
        assert not run()
    assert [run(), run()] == [False, True]


def test_the_oldest_entries_go_and_other_files_stay(root, monkeypatch):
    run(2)
    (old,) = entries(root)
    os.utime(old, (0, 0))
    (root / "my-cache").write_text("mine")
    set_limits(monkeypatch, cache_bytes=1.5 * old.stat().st_size)
    run(3)
    assert len(entries(root)) == 1 and not old.exists() and run(3)
    assert (root / "my-cache").read_text() == "mine"


def test_a_folder_that_cannot_be_made_is_done_without(root):
    root.write_text("a file")
    assert [run(), run()] == [False, False]


def test_a_folder_that_others_can_write_is_not_trusted(root):
    run()
    root.chmod(0o777)
    assert not run()


@pytest.mark.parametrize(("flags", "made"), [([], True), (["--no-cache"], False)])
def test_the_command_uses_it_unless_told_not_to(root, flags, made):
    assert main(["curves", "aml", "Surv(time, status) ~ 1", *flags]) == 0
    assert root.exists() is made


def test_where_it_is(monkeypatch, tmp_path):
    monkeypatch.setenv("COXJAX_CACHE", "off")
    monkeypatch.setenv("XDG_CACHE_HOME", str(tmp_path))
    assert cache.location() is None
    monkeypatch.delenv("COXJAX_CACHE")
    assert cache.location() == tmp_path / "coxjax"
