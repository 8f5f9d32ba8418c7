"""Turn a file's bytes into text."""

import codecs
import re

from charset_normalizer import from_bytes

from cssd_xr.readers.tables.table import logger

# UTF-32 comes first because its little-endian mark begins with that of UTF-16.
_BYTE_ORDER_MARKS = {
    codecs.BOM_UTF32_LE: "utf-32",
    codecs.BOM_UTF32_BE: "utf-32",
    codecs.BOM_UTF16_LE: "utf-16",
    codecs.BOM_UTF16_BE: "utf-16",
    codecs.BOM_UTF8: "utf-8",
}
_ARRAY_SIGNATURES = (b"CDF\x01", b"CDF\x02", b"\x89HDF", b"II*\0", b"MM\0*")
_CODE_PAGES = ["cp1252", "cp1250", "cp1251", "cp1253", "cp932", "gbk", "cp949", "cp950"]
_SAMPLE_SIZE = 4096


def decode(path: str, content: bytes, encoding: str | None) -> str:
    """Return the text, with no byte-order mark and a line feed for every line ending."""
    if content.startswith(_ARRAY_SIGNATURES):
        raise ValueError(f"{path}: this is netCDF or a raster; unpack it, or name it .nc or .tif")
    encoding = _marked_encoding(content) or encoding or _unmarked_utf16(content)
    try:
        text = content.decode(encoding or "utf-8")
    except LookupError:
        raise ValueError(
            f"--encoding {encoding!r} is unknown; use a name such as utf-8 or cp1252"
        ) from None
    except UnicodeDecodeError as error:
        if encoding:
            raise ValueError(
                f"{path}: byte {error.start} is not valid {encoding}; "
                "pass the right --encoding, or save the file again as UTF-8"
            ) from None
        text = _decode_code_page(path, content)
    if "\0" in text:
        raise ValueError(f"{path}: this is not text; save the table as CSV, or pass --encoding")
    text = text.replace("\ufeff", "").removesuffix("\x1a")
    return text.replace("\r\n", "\n").replace("\r", "\n")


def _marked_encoding(content: bytes) -> str | None:
    marked = (name for mark, name in _BYTE_ORDER_MARKS.items() if content.startswith(mark))
    return next(marked, None)


def _unmarked_utf16(content: bytes) -> str | None:
    """Recognise UTF-16 by the zero byte that it puts beside each digit and delimiter."""
    sample = content[:_SAMPLE_SIZE]
    even, odd = sample[::2].count(0), sample[1::2].count(0)
    if max(even, odd) <= len(sample) / 10:
        return None
    return "utf-16-le" if odd > even else "utf-16-be"


def _decode_code_page(path: str, content: bytes) -> str:
    """Decode with the likeliest code page. They all agree on numbers, but not on labels."""
    sample = b"\n".join([line for line in content.splitlines() if not line.isascii()][:200])
    plausible = from_bytes(sample, cp_isolation=_CODE_PAGES)
    # A few accents are too little to rank code pages by, so the commonest wins if it is plausible.
    western = any("cp1252" in match.could_be_from_charset for match in plausible)
    guesses = [] if western else [match.encoding for match in plausible]
    encoding = next(name for name in [*guesses, "cp1252", "latin-1"] if _decodes(content, name))
    example = re.findall(r"\w{0,20}[^\x00-\x7f]\w{0,20}", sample.decode(encoding))[0]
    logger.warning(
        "%s: not UTF-8, so read as %s, which gives %r; pass --encoding if that is misspelt",
        *(path, encoding, example),
    )
    return content.decode(encoding)


def _decodes(content: bytes, encoding: str) -> bool:
    try:
        content.decode(encoding)
    except UnicodeDecodeError:
        return False
    return True
