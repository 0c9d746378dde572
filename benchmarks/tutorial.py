"""Runs the commands of docs/guide/tutorial.md in an empty folder, and redraws the page's pictures.

python benchmarks/tutorial.py           # redraws docs/guide/tutorial/*.png
python benchmarks/tutorial.py --check   # only fails if a command does, or a picture is not drawn
"""

import argparse
import re
import subprocess
import tempfile
from pathlib import Path

from PIL import Image

ROOT = Path(__file__).resolve().parents[1]
PAGE = ROOT / "docs" / "guide" / "tutorial.md"
MOST_BYTES = 300_000


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument("--check", action="store_true")
    check, text = parser.parse_args().check, PAGE.read_text("utf-8")
    with tempfile.TemporaryDirectory() as folder:
        for linked in "data", "docs":
            Path(folder, linked).symlink_to(ROOT / linked)
        for block in re.findall(r"^```sh\n(.*?)^```", text, re.MULTILINE | re.DOTALL):
            subprocess.run(["bash", "-exc", block], cwd=folder, check=True)
        for name in re.findall(r"!\[.*?\]\((.*?)\)", text):
            drawn, shown = Path(folder, "results", name), PAGE.parent / name
            with Image.open(drawn) as picture:
                if not check:
                    shown.parent.mkdir(exist_ok=True)
                    picture.save(shown, optimize=True)
                    if shown.stat().st_size > MOST_BYTES:
                        palette = picture.convert("RGB").quantize(method=Image.Quantize.MAXCOVERAGE)
                        palette.save(shown, optimize=True)
            if shown.stat().st_size > MOST_BYTES:
                raise SystemExit(f"{shown} is larger than {MOST_BYTES // 1000} KB")


if __name__ == "__main__":
    main()
