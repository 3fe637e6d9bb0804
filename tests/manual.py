"""Running the fenced blocks of a Markdown page, in order, as a reader would.

```python             runs, in one namespace for the page
```sh                 runs line by line; `dcvolt` runs in this process
```toml file=NAME     is saved as NAME, whatever the language
```sh untested        is passed over, as is a block in any other language
"""

import contextlib
import io
import os
import re
import shlex
import subprocess
import sys
from pathlib import Path
from typing import NamedTuple

from helpers import ROOT, dcvolt


class Block(NamedTuple):
    language: str
    words: list[str]
    text: str


def blocks(page):
    """`page` is a path from the repository's root."""
    found = re.findall(r"^```(\S*)(.*)\n((?s:.*?))^```$", (ROOT / page).read_text(encoding="utf-8"), re.MULTILINE)
    return [Block(language, words.split(), text) for language, words, text in found]


def follow(page, folder, extra=None):
    """Follow `page` in `folder`, and return what each Python block and each command printed.

    `extra` maps the start of a command to arguments to add, as in {"dcvolt train": ["--steps", "100"]}.
    """
    printed, namespace = [], {"__name__": "__main__"}
    with contextlib.chdir(folder):
        for language, words, text in blocks(page):
            if names := [word.removeprefix("file=") for word in words if word.startswith("file=")]:
                Path(names[0]).write_text(text, encoding="utf-8")
            elif "untested" in words:
                continue
            elif language == "python":
                with contextlib.redirect_stdout(io.StringIO()) as out:
                    exec(compile(text, str(page), "exec"), namespace)
                printed.append(out.getvalue())
            elif language in ("sh", "bash"):
                lines = text.replace("\\\n", " ").splitlines()
                printed += [_run(line, extra or {}) for line in lines if shlex.split(line, comments=True)]
    assert printed, f"{page} has nothing to run"
    return printed


def _run(line, extra):
    words = shlex.split(line, comments=True)
    if words[0] == "dcvolt" and not {"|", ">", "&&"} & set(words):
        added = [word for start, more in extra.items() if line.startswith(start) for word in more]
        status, out, err = dcvolt(*words[1:], *added)
    else:
        path = f"{Path(sys.executable).parent}{os.pathsep}{os.environ['PATH']}"
        done = subprocess.run(line, shell=True, capture_output=True, text=True, env=os.environ | {"PATH": path})
        status, out, err = done.returncode, done.stdout, done.stderr
    assert status == 0, f"`{line}` ended with status {status}:\n{out}\n{err}"
    return out
