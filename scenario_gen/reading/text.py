"""The text of a file, however it was saved."""

import codecs
import re
import unicodedata
from pathlib import Path

from scenario_gen.errors import InputError

MAX_FILE_MB = 200
MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)
# Byte by byte, so that one stray byte does not garble the UTF-8 around it.
LEGACY_BYTES = {0xDC00 + byte: bytes([byte]).decode("cp1252", errors="replace") for byte in range(128, 256)}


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
    """Text with plain newlines. Without an `encoding`: UTF-8, UTF-16 or UTF-32, and failing those Windows-1252.

    Digits and separators are the same in all legacy code pages, so a wrong one can only garble a name.
    """
    raw = first_bytes(path)
    named = encoding or _marked_encoding(raw)
    try:
        text = raw.decode(named or "utf-8")
    except LookupError:
        raise InputError(f"{path}: '{encoding}' is no encoding. Use a name such as utf-8 or cp1250.") from None
    except UnicodeError:
        if named:
            raise InputError(f"{path}: is not valid {named}. Save it as UTF-8.") from None
        text = raw.decode("utf-8", errors="surrogateescape").translate(LEGACY_BYTES)
    text = text.rstrip("\x00\x1a").replace("\ufeff", "")
    if "\x00" in text:
        raise InputError(f"{path}: is not a text file. Unpack it, or save it as text in UTF-8.")
    return unicodedata.normalize("NFC", re.sub(r"\r+\n?" if "\r\n" in text else "\r", "\n", text))


def _marked_encoding(raw: bytes) -> str | None:
    for mark, encoding in MARKS:
        if raw.startswith(mark):
            return encoding
    for zeros, encoding in ((raw[1:200:2], "utf-16-le"), (raw[0:200:2], "utf-16-be")):
        if zeros.count(0) > 0.7 * len(zeros):
            return encoding
    return None
