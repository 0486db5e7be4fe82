"""A passphrase is its text, whatever an editor or a shell has put around it."""

import codecs
import re
import unicodedata

_NOT_TEXT = re.compile(r"[\x00-\x08\x0b\x0c\x0e-\x1f\x7f]")


def text_of(secret: bytes) -> bytes:
    """The same for every way of saving one text. Other bytes stay as they are."""
    wide = secret.startswith((codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE))
    for encoding in ("utf-16",) if wide else ("utf-8-sig", "cp1252"):
        try:
            text = secret.decode(encoding)
        except UnicodeDecodeError:
            continue
        if not _NOT_TEXT.search(text):
            # Text that is copied from a web page may have no-break spaces.
            lines = (line.strip().replace("\xa0", " ") for line in re.split("[\r\n]", text))
            return unicodedata.normalize("NFC", "\n".join(filter(None, lines))).encode()
    return secret


def usual_files(secret: bytes) -> list[bytes]:
    """How the same text may have been saved before. Each is a slow guess, so they are few."""
    try:
        text = text_of(secret).decode()
    except UnicodeDecodeError:
        return []
    if _NOT_TEXT.search(text):
        return []
    windows = text.replace("\n", "\r\n")
    return [
        f"{text}\n".encode(),
        text.encode(),
        f"{windows}\r\n".encode(),
        windows.encode("utf-8-sig"),
        f"{windows}\r\n".encode("utf-8-sig"),
        # By `echo` in cmd.exe, and in PowerShell.
        f"{windows} \r\n".encode(),
        codecs.BOM_UTF16_LE + f"{windows}\r\n".encode("utf-16-le"),
    ]
