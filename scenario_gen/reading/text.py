"""The text of a file, however it was saved."""

import re
import unicodedata
from pathlib import Path

from scenario_gen.errors import InputError

MAX_FILE_MB = 200
SAMPLE_BYTES = 100_000
# A few names cannot tell all code pages apart. With more candidates, chardet takes Château for Baltic.
ENCODINGS = (
    *("utf-8", "utf-8-sig", "utf-16", "utf-16-le", "utf-16-be", "utf-32", "utf-32-le", "utf-32-be"),
    *("cp1252", "cp1250", "cp1251"),
)
ONLY_LETTERS = bytes(byte if byte > 127 or chr(byte).isalpha() else ord(" ") for byte in range(256))
# A lone byte with at most one letter, as in £ or m², is no word of any language.
FOREIGN_WORD = re.compile(rb"[\x80-\xff]{2}|...", re.DOTALL)


def check_file(path: Path) -> None:
    if not path.is_file():
        raise InputError(f"{path}: {'is not a file' if path.exists() else 'there is no such file'}. Check the path.")
    if path.stat().st_size > MAX_FILE_MB * 1e6:
        raise InputError(f"{path}: is larger than the limit of {MAX_FILE_MB} MB. Keep only what the study needs.")


def first_bytes(path: Path, count: int = -1) -> bytes:
    """The start of a file, or all of it."""
    check_file(path)
    try:
        with path.open("rb") as file:
            return file.read(count)
    except OSError as error:
        raise InputError(f"{path}: {error.strerror}. Check its rights, and close programs that hold it.") from None


def read_text(path: Path, encoding: str | None = None) -> str:
    """The text of a file, with plain newlines. Without an `encoding`, chardet chooses one of `ENCODINGS`.

    Digits and separators are the same in all legacy code pages, so a wrong one can only garble a name.
    """
    raw = first_bytes(path)
    try:
        text = raw.decode(encoding) if encoding else raw.decode(_detected_encoding(raw), errors="replace")
    except LookupError:
        raise InputError(f"{path}: '{encoding}' is no encoding. Use a name such as utf-8 or cp1250.") from None
    except UnicodeError:
        raise InputError(f"{path}: is not valid {encoding}. Correct encoding, or save the file as UTF-8.") from None
    text = text.rstrip("\x00\x1a").replace("\ufeff", "")
    if "\x00" in text:
        raise InputError(f"{path}: is not a text file. Unpack it, or save it as text in UTF-8.")
    return unicodedata.normalize("NFC", re.sub(r"\r+\n?" if "\r\n" in text else "\r", "\n", text))


def _detected_encoding(raw: bytes) -> str:
    if not (sample := _telling_bytes(raw)):
        return "cp1252"
    import chardet

    return chardet.detect(sample, include_encodings=ENCODINGS, compat_names=False)["encoding"] or "cp1252"


def _telling_bytes(raw: bytes) -> bytes:
    """What shows the encoding: the start of a text in wide characters, or else its words beyond ASCII.

    Among English headers and numbers a few names would count for nothing, and they may come late in the file.
    """
    if b"\0" in raw[:SAMPLE_BYTES].rstrip(b"\0"):
        return raw[:SAMPLE_BYTES]
    words = {} if raw.isascii() else dict.fromkeys(raw.translate(ONLY_LETTERS).split())
    return b"".join(b" %b " % word for word in words if not word.isascii() and FOREIGN_WORD.match(word))
