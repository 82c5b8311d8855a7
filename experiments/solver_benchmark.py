"""Our solver beside SARSOP on a folder of `.pomdp` files, in one run. Neither time includes reading or compiling."""

import argparse
import re
import shutil
import subprocess
import tempfile
from pathlib import Path

import mbuf_ppl


def sarsop(binary: Path, file: Path, precision: float, seconds: float) -> str:
    with tempfile.TemporaryDirectory() as folder:
        shutil.copy(file, Path(folder, "world.pomdp"))
        command = [binary.resolve(), "world.pomdp", "--precision", str(precision), "--timeout", str(seconds)]
        output = subprocess.run(command, cwd=folder, capture_output=True, text=True, check=False).stdout
    rows = re.findall(r"^ *(\d[\d.e+-]*) +\d+ +\d+ +([\d.e+-]+) +([\d.e+-]+) ", output, re.MULTILINE)
    return described(*map(float, rows[-1])) if rows else "does not read it"


def described(seconds: float, lower: float, upper: float) -> str:
    return f"[{lower:.6g}, {upper:.6g}] gap {upper - lower:.4g} in {seconds:.3f} s"


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("folder", type=Path)
    parser.add_argument("--sarsop", type=Path, help="the path of a pomdpsol binary")
    parser.add_argument("--precision", type=float, default=0.001)
    parser.add_argument("--seconds", type=float, default=20)
    options = parser.parse_args()
    for file in sorted(path for path in options.folder.iterdir() if path.suffix.lower() == ".pomdp"):
        model = mbuf_ppl.load(file)
        if model.discount not in (None, 1):
            ours = mbuf_ppl.solve(model, precision=options.precision, seconds=options.seconds)
            print(f"{file.name:18} ours   {described(ours.seconds, ours.lower, ours.upper)}", flush=True)
            if options.sarsop:
                print(f"{'':18} SARSOP {sarsop(options.sarsop, file, options.precision, options.seconds)}", flush=True)


if __name__ == "__main__":
    main()
