"""Parse an R file with rdata, past the few kinds of object that it does not know."""

import bz2
import gzip
import lzma
import warnings
from pathlib import Path
from typing import Any

import rdata

# A fitted model or a function can hold types that rdata lacks. Each is stored like one that it has.
LOOKALIKES = {
    24: 9,  # raw bytes, like a string
    247: 249,  # a persistent reference, like a namespace
    248: 249,  # a package, likewise
    250: 253,  # the base namespace, like the global environment
    252: 253,  # an unbound value, likewise
}
BYTECODE_CELLS = (2, 6, 21, 239, 240, 243, 244)  # types that compiled code stores with no header
UNPACKERS: dict[bytes, Any] = {b"\x1f\x8b": gzip, b"BZ": bz2, b"\xfd7": lzma}


def parse(file: Path) -> Any:
    """Return rdata's tree of the file."""
    compact = dict(rdata.parser.DEFAULT_ALTREP_MAP)  # how to expand each of R's compact forms
    compact |= {b"wrap_list": compact[b"wrap_real"], b"deferred_string": _numbers_as_text}
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", UserWarning)  # it reports on each object that it skips
        try:
            return rdata.parser.parse_file(file, altrep_constructor_dict=compact)
        except (ValueError, NotImplementedError) as error:
            if "RObjectType" not in str(error):
                raise
        return _parse_with_lookalikes(file.read_bytes(), compact)


def _numbers_as_text(state: Any) -> Any:
    """Expand R's as.character(numbers), in which rdata would spell a gap as "nan"."""
    info, words = rdata.parser.DEFAULT_ALTREP_MAP[b"deferred_string"](state)
    for word in words:
        word.value = None if word.value == b"nan" else word.value
    return info, words


def _parse_with_lookalikes(raw: bytes, compact: dict[bytes, Any]) -> Any:
    from rdata.parser._xdr import ParserXDR  # private, so only files that need it depend on it

    class Parser(ParserXDR):
        def parse_R_object(
            self, references: Any = None, cells: Any = None, info_int: Any = None
        ) -> Any:
            if info_int not in BYTECODE_CELLS:
                place = self.file.tell() + 3  # the type is the last byte of an object's header
                with self.file.getbuffer() as content:
                    content[place] = LOOKALIKES.get(content[place], content[place])
            return super().parse_R_object(references, cells, info_int)

    raw = UNPACKERS[raw[:2]].decompress(raw) if raw[:2] in UNPACKERS else raw
    marker, _, body = raw.partition(b"X\n")
    if marker not in (b"", b"RDX2\n", b"RDX3\n"):
        raise NotImplementedError("this kind of object is not implemented for files saved as text")
    return Parser(body, expand_altrep=True, altrep_constructor_dict=compact).parse_all()
