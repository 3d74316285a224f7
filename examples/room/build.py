"""Builds room.fmu in the working folder, with the system's C compiler and FMPy's headers."""

import os
import re
import subprocess
import tempfile
import zipfile
from pathlib import Path

import fmpy

HEADERS = Path(fmpy.__file__).parent / "c-code"


def build(source: Path, description: str, target: Path, version: int = 2) -> None:
    """`description` is the text of modelDescription.xml, whose model is named like `source`."""
    header = (HEADERS / f"fmi{version}Functions.h").read_text()
    # Importers look up every function of the standard. Those that the model lacks give an error.
    functions = re.findall(r"FMI\d_Export \w+TYPE\s+(\w+);", header)
    rest = "".join(
        f"__attribute__((weak)) int {name}(void) {{ return 3; }}\n" for name in functions
    )
    name = source.stem + fmpy.sharedLibraryExtension
    with tempfile.TemporaryDirectory() as folder:
        library, others = Path(folder, name), Path(folder, "others.c")
        others.write_text(rest)
        options = ["-shared", "-fPIC", f"-I{HEADERS}", f"-DFMI={version}", "-o", library]
        subprocess.run([os.environ.get("CC", "cc"), *options, source, others, "-lm"], check=True)
        platform = fmpy.platform if version == 2 else fmpy.platform_tuple
        with zipfile.ZipFile(target, "w", zipfile.ZIP_DEFLATED) as archive:
            archive.writestr("modelDescription.xml", description)
            archive.write(library, f"binaries/{platform}/{name}")


if __name__ == "__main__":
    here = Path(__file__).parent
    build(here / "room.c", (here / "modelDescription.xml").read_text(), Path("room.fmu"))
