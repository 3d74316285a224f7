import sys
from pathlib import Path

gain = float(Path("input.txt").read_text())
if gain < 0:
    sys.exit("negative gain")
Path("out.csv").write_text("time,level\n" + "".join(f"{t},{gain * t}\n" for t in (1, 2, 3)))
