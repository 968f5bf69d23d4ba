"""Copy the pictures that the docs show out of results/, with a small palette (`make gallery`)."""

import re
from pathlib import Path

from PIL import Image

ROOT = Path(__file__).parents[1]

for page in (ROOT / "README.md", *ROOT.glob("docs/**/*.md")):
    for name in re.findall(r"pictures/([\w-]+\.png)", page.read_text(encoding="utf-8")):
        picture = Image.open(next((ROOT / "results").rglob(name))).convert("RGB")
        small = picture.quantize(64, Image.Quantize.FASTOCTREE, dither=Image.Dither.NONE)
        small.save(ROOT / "docs/pictures" / name, optimize=True)
