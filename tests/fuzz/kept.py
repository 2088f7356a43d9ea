"""The inputs with which long runs have reached new code. A short run starts from them."""

import lzma
from pathlib import Path

FOLDER = Path(__file__).with_name("kept")


def read(name):
    path = FOLDER / f"{name}.xz"
    text = lzma.decompress(path.read_bytes()).decode() if path.exists() else ""
    return list(map(bytes.fromhex, text.split()))


def write(name, inputs):
    """One line for each, in hexadecimal."""
    if lines := "".join(f"{each.hex()}\n" for each in sorted(inputs) if each):
        FOLDER.mkdir(exist_ok=True)
        (FOLDER / f"{name}.xz").write_bytes(lzma.compress(lines.encode()))
