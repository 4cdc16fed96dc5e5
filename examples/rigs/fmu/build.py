"""Build the carts as an FMI 2 and an FMI 3 FMU in the current folder, with `cc` and the FMI headers that FMPy ships.

python examples/rigs/fmu/build.py
controller-service fmu carts3.fmu examples/rigs/fmu/carts.toml
"""

import re
import subprocess
import tempfile
import zipfile
from pathlib import Path

import fmpy

SOURCES = Path(__file__).parent
HEADERS = Path(fmpy.__file__).parent / "c-code"


def build(version, fmu, flags=()):
    with tempfile.TemporaryDirectory() as scratch:
        # An FMU must export every function of the standard. Those that the carts have no use for return an error.
        names = re.findall(r"FMI\d_Export \w+ +(\w+);", (HEADERS / f"fmi{version}Functions.h").read_text())
        unused = Path(scratch, "unused.c")
        unused.write_text("".join(f"__attribute__((weak)) int {name}(void) {{ return 3; }}\n" for name in names))
        library = Path(scratch, f"carts{fmpy.sharedLibraryExtension}")
        sources = [SOURCES / "carts.c", SOURCES / f"fmi{version}.c", unused]
        subprocess.run(["cc", "-shared", "-fPIC", *flags, f"-I{HEADERS}", *sources, "-lm", "-o", library], check=True)
        with zipfile.ZipFile(fmu, "w", zipfile.ZIP_DEFLATED) as archive:
            archive.write(SOURCES / f"fmi{version}.xml", "modelDescription.xml")
            archive.write(library, f"binaries/{fmpy.platform if version == 2 else fmpy.platform_tuple}/{library.name}")
    return fmu


if __name__ == "__main__":
    for version in (2, 3):
        print("wrote", build(version, Path(f"carts{version}.fmu")))
