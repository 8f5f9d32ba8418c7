"""Run the tutorials, and check what their text claims.

With --write, put their output and pictures into the pages, so that a code host shows them too.
"""

import ast
import contextlib
import io
import re
import sys
import tempfile
from pathlib import Path

import claims
import matplotlib.pyplot as plt

HERE = Path(__file__).resolve().parent
BLOCK = re.compile(
    r"```python\n(.*?)```\n(?:\n```text\n.*?```\n)?(?:\n!\[([^\n]*)\]\(\S*\)\n)?", re.S
)


def output_of(code, names):
    """As in a notebook, the value of the last line shows too, unless it is a plot."""
    *body, last = ast.parse(code).body
    is_value = isinstance(last, ast.Expr)
    with contextlib.redirect_stdout(io.StringIO()) as printed:
        exec(compile(ast.Module(body if is_value else [*body, last], []), "", "exec"), names)
        value = eval(ast.unparse(last), names) if is_value else None
        if value is not None and "matplotlib" not in repr(type(value)) + repr(value):
            print(repr(value))
    return "".join(f"{line.rstrip()}\n" for line in printed.getvalue().splitlines())


def run(page, writes):
    names, pictures = {}, []

    def with_output(block):
        code, caption = block.groups()
        text = f"```python\n{code}```\n"
        if output := output_of(code, names):
            text += f"\n```text\n{output}```\n"
        if plt.get_fignums():
            pictures.append(path := f"../images/{page.stem}-{len(pictures) + 1}.png")
            text += f"\n![{caption or 'What this code draws'}]({path})\n"
            plt.savefig(HERE / path if writes else io.BytesIO(), dpi=80, bbox_inches="tight")
            plt.close("all")
        return text

    with tempfile.TemporaryDirectory() as folder, contextlib.chdir(folder):
        text = BLOCK.sub(with_output, page.read_text(encoding="utf-8"))
        getattr(claims, page.stem)(**names)
    if writes:
        page.write_text(text, encoding="utf-8")


if __name__ == "__main__":
    plt.switch_backend("agg")
    for page in sorted(set(HERE.glob("*.md")) - {HERE / "index.md"}):
        run(page, writes="--write" in sys.argv)
