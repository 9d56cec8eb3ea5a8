"""Files that are damaged, too large or too new, and writes that fail."""

import json
import os
import random
import struct
from pathlib import Path

import pytest

import coxjax as cj
from coxjax._reports.saving import container

GOOD = (Path(__file__).parent / "version1" / "cox.coxjax").read_bytes()


def split(content):
    end = 32 + struct.unpack_from("<Q", content, 16)[0]
    return json.loads(content[32:end]), content[end:-32]


def rebuilt(header, data=b""):
    return container.framed(json.dumps(header).encode(), data)


@pytest.fixture
def load(tmp_path):
    def from_bytes(content):
        (tmp_path / "m").write_bytes(content)
        return cj.load(tmp_path / "m")

    return from_bytes


def array(shape):
    return {"$array": "float64", "shape": shape, "offset": 0}


BAD = {
    "not a saved coxjax model": [b"", b"time,status\n1,1\n", b"\x80\x04N."],
    "cut short": [GOOD[:20]],
    "should have": [GOOD[:-1], GOOD + b"\0", GOOD[:24] + struct.pack("<Q", 2**63) + GOOD[32:]],
    "version 3 of the format": [GOOD[:8] + b"\3" + GOOD[9:]],
    "checksum": [GOOD[:100] + b"?" + GOOD[101:]],
    "nests deeper": [container.framed(b'["\\\\",' + b"[" * 100_000, b"")],
    "not JSON": [container.framed(text, b"") for text in (b"{", b"\xff", b"9" * 5000)],
    "not valid Unicode": [rebuilt({"kind": text}) for text in ("\ud800", "\ud800\\\udc00")],
    "does not know": [rebuilt({"kind": text}) for text in ("later", "\U0001f600", r"\ud800")],
    "an array": [rebuilt(array([2**30])), rebuilt([array([1])] * 2, bytes(8))],
    "`model` is missing": [rebuilt({"kind": "cox"})],
}


@pytest.mark.parametrize("message", BAD)
def test_the_error_names_the_cause(message, load):
    for content in BAD[message]:
        with pytest.raises(cj.DataError, match=f"Cannot load .*{message}"):
            load(content)


def test_a_response_of_several_columns_is_refused(load):
    header, data = split(GOOD)
    header["model"]["recipe"]["event"] = "I(ridge(age))"
    with pytest.raises(cj.DataError, match=r"`model\.recipe\.event`"):
        load(rebuilt(header, data))


@pytest.mark.parametrize(
    ("label", "dtype"),
    [
        ({"type": "decimal", "text": "1e999999999"}, "int64"),
        ("7", "int64"),
        ({"type": "timestamp", "ticks": 2**60, "unit": "s", "utc_offset": 5}, None),
    ],
)
def test_a_label_is_neither_converted_nor_unprintable(label, dtype, load):
    header, data = split(GOOD)
    header["model"]["recipe"]["strata_labels"] = {"values": [label, 2], "dtype": dtype}
    with pytest.raises(cj.DataError, match="strata_labels"):
        load(rebuilt(header, data))


def test_size_is_limited(load, monkeypatch):
    monkeypatch.setattr(container, "memory_bytes", lambda: 10_000)
    with pytest.raises(cj.DataError, match="too many entries"):
        load(rebuilt([[]] * 100))
    with pytest.raises(cj.DataError, match="a quarter of"):
        load(GOOD)
    monkeypatch.setattr(container, "MAX_HEADER", 100)
    with pytest.raises(cj.DataError, match="names and labels exceed"):
        load(GOOD)


def test_a_failed_write_leaves_the_old_file(lung_fit, tmp_path, monkeypatch):
    def full(descriptor):
        raise OSError(28, "No space left on device")

    (tmp_path / "m").write_text("old")
    monkeypatch.setattr(os, "fsync", full)
    with pytest.raises(OSError, match="No space left"):
        lung_fit.save(tmp_path / "m")
    assert [path.read_text() for path in tmp_path.iterdir()] == ["old"]


def test_bad_arguments(lung_fit, tmp_path):
    with pytest.raises(OSError, match="Cannot write"):
        lung_fit.save(tmp_path)
    with pytest.raises(ValueError, match="True or False"):
        lung_fit.save(tmp_path / "m", curves="no")
    with pytest.raises(ValueError, match="name of a file"):
        cj.load(3)
    with pytest.raises(cj.DataError, match="not a regular file"):
        cj.load(tmp_path)
    with pytest.raises(FileNotFoundError):
        cj.load(tmp_path / "m")


def test_any_change_of_bytes_is_noticed(load):
    rng = random.Random(0)
    for _ in range(150):
        at = rng.randrange(rng.choice([40, len(GOOD)]))
        changed = GOOD[:at] + rng.randbytes(rng.randrange(4)) + GOOD[at + rng.randrange(1, 4) :]
        if changed != GOOD:
            with pytest.raises(cj.DataError):
                load(changed)
