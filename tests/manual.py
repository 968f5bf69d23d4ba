"""The docs' examples, run as a reader would: page by page, in a folder that holds only `init`'s.

`sh` and `python` blocks are run; one that starts with `# name.ext` is saved under that name.
Blocks that need a cluster or the checkout are marked `bash` or `py`.
"""

import re
import shlex
import subprocess
import sys
from pathlib import Path


def pages_in(root):
    paths = [root / "README.md", *sorted(root.glob("docs/**/*.md"))]
    return {str(path.relative_to(root)): path.read_text(encoding="utf-8") for path in paths}


def programs_in(root):
    """For each page that runs anything, its blocks as [language, code]."""
    programs = {}
    for page, text in pages_in(root).items():
        blocks = re.findall(r"^```(\w+)\n(.*?)^```", text, re.M | re.S)
        if {"sh", "python"} & dict(blocks).keys():
            programs[page] = [list(block) for block in blocks if block[0] not in ("bash", "text")]
    return programs


def run_program(cli, blocks):
    cli("init")
    for language, code in blocks:
        if name := re.match(r"# (\w+\.\w+)\n", code):
            Path(name[1]).write_text(code, encoding="utf-8")
        elif language == "python":
            subprocess.run([sys.executable, "-c", code], check=True)
        elif language == "sh":
            for line in code.splitlines():
                program, *arguments = shlex.split(line, comments=True)
                done = cli(*arguments)
                assert (program, done.status) == ("ofdmsim", 0), done.err
