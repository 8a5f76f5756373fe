"""gmsh's own format.

gmsh runs as a script both a file that it does not recognise and any `NAME.opt` beside the one that it opens.
So it only ever gets a copy, in an empty folder, that starts with the header of a mesh.
"""

import codecs
import re
from pathlib import Path

from fpe_internal.errors import InputError
from fpe_internal.mesh import gmsh_process
from fpe_internal.mesh.elements import Elements

_HEADER = re.compile(rb"\$MeshFormat\s+(?P<version>[\d.]+)\s+(?P<binary>[01])\s+\d+")
_PREAMBLE = re.compile(rb"(?>\s*\$Comments\b.*?\$EndComments)*\s*", re.DOTALL)
_VERSIONS = (b"2", b"2.0", b"2.1", b"2.2", b"4.1")
_WIDE_MARKS = {
    codecs.BOM_UTF32_LE: "utf-32",
    codecs.BOM_UTF32_BE: "utf-32",
    codecs.BOM_UTF16_LE: "utf-16",
    codecs.BOM_UTF16_BE: "utf-16",
}


def read_msh(path: Path) -> Elements:
    content = _from_header(path.read_bytes())
    header = _HEADER.match(content)
    if header is None:
        raise InputError("it is not a gmsh mesh, which starts with $MeshFormat; mesh the geometry and save it as .msh")
    if header["version"] not in _VERSIONS:
        raise InputError(f"gmsh format {header['version'].decode()} is not supported; save it as version 4.1 or 2.2")
    _check_complete(content)
    legacy = header["version"].startswith(b"2")
    if header["binary"] == b"0":
        content = _tidied(content)
        if legacy:
            _check_element_count(content)
    return gmsh_process.read(content, legacy)


def _from_header(content: bytes) -> bytes:
    """`content` in a one-byte encoding, without the byte-order mark, blank lines or comments before the header."""
    if encoding := next((name for mark, name in _WIDE_MARKS.items() if content.startswith(mark)), None):
        content = content.decode(encoding).encode()
    return _PREAMBLE.sub(b"", content.removeprefix(codecs.BOM_UTF8), count=1)


def _tidied(content: bytes) -> bytes:
    """A text mesh as gmsh writes it: UTF-8, Unix line ends, no blank lines and no indentation."""
    try:
        content.decode()
    except UnicodeDecodeError:  # only the names of groups can differ; gmsh on Windows wrote them in this code page
        content = content.decode("cp1252", errors="replace").encode()
    return b"\n".join(filter(None, map(bytes.strip, content.splitlines()))) + b"\n"


def _check_complete(content: bytes) -> None:
    """gmsh accepts a file that is cut off in its last number or between sections."""
    if b"$EndElements" not in content:
        raise InputError("it has no cells or is truncated ($EndElements is missing); mesh it and save it again")


def _check_element_count(content: bytes) -> None:
    """gmsh skips the elements beyond the stated number, which would leave holes."""
    stated, _, elements = content.partition(b"$Elements\n")[2].partition(b"$EndElements")[0].partition(b"\n")
    if int(stated) != (found := elements.count(b"\n")):
        raise InputError(f"it is damaged: it announces {int(stated)} elements but lists {found}; export it again")
