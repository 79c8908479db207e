"""Packing, encodings, streams and the size limits."""

import bz2
import codecs
import gzip
import io
import lzma
import pickle
import tracemalloc

import numpy as np
import pytest

from jaxsaddle.io.mps import MpsError, MpsWarning, read_model

TEXT = "NAME\nROWS\n N coût\n G blé\nCOLUMNS\n crème coût 2 blé 3\nRHS\n r blé 6\nENDATA\n"
PLAIN = TEXT.encode()
PACKERS = {"gzip": gzip.compress, "bzip2": bz2.compress, "xz": lzma.compress}
ENCODINGS = ["utf-8", "utf-8-sig", "utf-16", "utf-16-le", "utf-16-be", "utf-32", "latin-1"]
FORMS = {
    **{encoding: TEXT.encode(encoding) for encoding in ENCODINGS},
    **{name: pack(PLAIN) for name, pack in PACKERS.items()},
    "utf-16-be with a mark": codecs.BOM_UTF16_BE + TEXT.encode("utf-16-be"),
    "CRLF": PLAIN.replace(b"\n", b"\r\n"),
    "CR": PLAIN.replace(b"\n", b"\r"),
    "gzip of UTF-16": gzip.compress(TEXT.encode("utf-16")),
    "two gzip members": gzip.compress(PLAIN[:20]) + gzip.compress(PLAIN[20:]),
    "Latin-1 only far into the file": (b"*" * 99 + b"\n") * 12_000 + TEXT.encode("latin-1"),
}


def assert_is_right(model):
    assert (model.row_names, model.column_names) == (("blé",), ("crème",))
    assert (model.c[0], model.A[0, 0], model.row_lower[0]) == (2, 3, 6)


@pytest.mark.filterwarnings("ignore:.*is read as Latin-1")
@pytest.mark.parametrize("form", FORMS)
def test_content_decides_how_a_file_is_read(form, tmp_path, monkeypatch):
    path = tmp_path / "no extension"
    path.write_bytes(FORMS[form])
    assert_is_right(read_model(path))
    monkeypatch.setattr("sys.stdin", io.TextIOWrapper(io.BytesIO(FORMS[form])))
    assert_is_right(read_model("-"))


@pytest.mark.filterwarnings("error")
def test_a_code_page_is_guessed_aloud_if_names_depend_on_it():
    text = "* рожь\nROWS\n N cost\nCOLUMNS\n rye cost 1\nENDATA"
    assert read_model(io.BytesIO(text.encode("cp1251"))).column_names == ("rye",)
    content = text.replace("rye", "рожь").encode("cp1251")
    with pytest.warns(MpsWarning, match="read as Latin-1; give encoding"):
        read_model(io.BytesIO(content))
    assert read_model(io.BytesIO(content), encoding="cp1251").column_names == ("рожь",)
    with pytest.raises(MpsError, match="not valid utf-8"):
        read_model(io.BytesIO(content), encoding="utf-8")
    with pytest.raises(ValueError, match="encoding must name"):
        read_model(io.BytesIO(content), encoding="runes")


def test_a_stream_is_left_open():
    stream = io.BytesIO(PLAIN)
    assert_is_right(read_model(stream))
    assert not stream.closed


def test_wrong_arguments(tmp_path):
    with pytest.raises(FileNotFoundError):
        read_model(tmp_path / "missing.mps")
    with pytest.raises(TypeError, match="path must be"):
        read_model(3)
    with pytest.raises(ValueError, match="max_bytes must be"):
        read_model(io.BytesIO(PLAIN), max_bytes=0)


@pytest.mark.parametrize("packer", PACKERS)
def test_damaged_archives_are_refused_or_read_right(packer):
    packed, rng = PACKERS[packer](PLAIN), np.random.default_rng(0)
    for end in range(6, len(packed), 7):
        with pytest.raises(MpsError, match="damaged or cut short"):
            read_model(io.BytesIO(packed[:end]))
    for at in range(len(packed)):
        damaged = bytearray(packed)
        damaged[at] ^= int(rng.integers(1, 256))
        try:
            model = read_model(io.BytesIO(damaged))
        except MpsError:
            continue
        assert_is_right(model)


@pytest.mark.parametrize(
    "content, cause",
    [
        (b"PK\x03\x04 and so on", "zip archive"),
        (b"NAME\nROWS\n\0\0", "line 3: a zero byte"),
        (TEXT.encode("utf-16")[:-1], "not valid utf-16"),
    ],
)
def test_what_is_not_text(content, cause):
    with pytest.raises(MpsError, match=cause):
        read_model(io.BytesIO(content))


@pytest.mark.parametrize("pack", [bytes, gzip.compress])
def test_the_size_limit_is_exact(pack, tmp_path):
    path, content = tmp_path / "padded.mps", b"*\n" * 500 + PLAIN
    path.write_bytes(pack(content))
    assert_is_right(read_model(path, max_bytes=len(content)))
    with pytest.raises(MpsError, match="padded.mps.*max_bytes"):
        read_model(path, max_bytes=len(content) - 1)


@pytest.mark.parametrize("lines_before", [0, 3, 2**19 - 20])  # The last spans two chunks.
def test_the_line_limit_is_exact(lines_before):
    content = b"*\n" * lines_before + b"*" * 100 + b"\n" + PLAIN
    assert_is_right(read_model(io.BytesIO(content), max_line_length=100))
    with pytest.raises(MpsError, match=f"line {lines_before + 1}: .*max_line_length"):
        read_model(io.BytesIO(content), max_line_length=99)


@pytest.mark.parametrize(
    "filler, options, cause",
    [(b"x", {}, "max_line_length"), (b"\n", {"max_bytes": 2**25}, "max_bytes")],
)
def test_a_huge_archive_is_refused_without_being_held_or_read_through(filler, options, cause):
    archive = io.BytesIO(gzip.compress(filler * 2**20) * 1000 + b"damage that is never reached")
    tracemalloc.start()
    try:
        with pytest.raises(MpsError, match=cause):
            read_model(archive, **options)
        assert tracemalloc.get_traced_memory()[1] < 2**24
    finally:
        tracemalloc.stop()


def test_an_endless_stream_is_refused():
    class Endless:
        def read(self, size):
            return b"\n" * size

    with pytest.raises(MpsError, match="max_bytes"):
        read_model(Endless(), max_bytes=2**22)


def test_the_error_crosses_to_another_process_whole():
    error = pickle.loads(pickle.dumps(MpsError("the cause", 3, "a.mps")))
    assert (str(error), error.line) == ("a.mps, line 3: the cause", 3)
