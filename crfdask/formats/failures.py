"""What a library's exception proves about a file, and which of its words a user should see."""

import re
import struct
import sys
import zlib

# Only these show that bytes are missing or changed. Any other failure may be the reader's own.
_PROOF = re.compile(
    r"truncat|corrupt|premature|checksum|\bcrc\b|end of (file|data|stream)|\beof\b|too short|"
    r"short read|read error|failed to read|could not read|got \d+ bytes|decompression|inflate|"
    r"not as long",
    re.I,
)
_SHORT_READ = re.compile(r"requires a buffer of")
# An object's or an exception's repr, which libraries put into their messages.
_PYTHON = re.compile(r"<[\w.]+[ >]|\bb['\"]|[a-z][A-Z]\w*\(|NoneType|\[Errno")
# numcodecs prints a C library's words as bytes.
_WORDS_AS_BYTES = re.compile(r"""\bb(["'])([\w' ]+ \w+)\1""")
# Our own readers word a ValueError as a clause about the file.
_OURS = re.compile(r"its? ")


def words_of(error: BaseException) -> str:
    """Return what an exception says of the file, or nothing if it speaks of Python."""
    text, package = " ".join(str(error).split()), type(error).__module__.split(".")[0]
    text = _WORDS_AS_BYTES.sub(r"\2", text)
    if isinstance(error, EOFError) or (
        isinstance(error, struct.error) and _SHORT_READ.search(text)
    ):
        return "it is truncated"
    if isinstance(error, zlib.error):
        return "its compressed data are corrupt"
    is_general = package in sys.stdlib_module_names or package == "numpy"
    is_worded = isinstance(error, OSError | NotImplementedError) or _OURS.match(text)
    if is_general and not (is_worded or _PROOF.search(text)):
        return ""
    plain = ". ".join(part for part in text.split(". ") if not _PYTHON.search(part)).rstrip(".")
    return plain or ("it is truncated or corrupt" if _PROOF.search(text) else "")


def proves_damage(error: BaseException) -> bool:
    """Tell whether a sound file cannot have caused this exception."""
    return bool(_PROOF.search(words_of(error)))
