"""Running studies, and writing their tables and plots into the manual."""

import re
import sys
import warnings
from pathlib import Path

from threadpoolctl import threadpool_limits
from tqdm import tqdm

DOCS = Path(__file__).parents[1] / "docs"

threadpool_limits(1)
warnings.filterwarnings("ignore", "The kernels cannot tell apart")


def write_table(name, header, rows):
    """Print a Markdown table, and put it in its page, after the comment that names it."""
    lines = [header, ["---"] * len(header), *rows]
    text = "".join(f"| {' | '.join(map(str, line))} |\n" for line in lines)
    print(f"\n{name}\n\n{text}", flush=True)
    marker = f"<!-- table: {name} -->\n\n"
    for page in DOCS.glob("validation/*.md"):
        before, found, after = page.read_text(encoding="utf-8").partition(marker)
        if found:
            rest = re.sub(r"\A(\|.*\n)*\n*", "", after)
            rest = f"\n{rest}" if rest else ""  # A new table needs a blank line too.
            page.write_text(before + marker + text + rest, encoding="utf-8")
            return
    sys.exit(f"No page of the manual has the line {marker.strip()}")


def transposed(header, rows):
    """Return a wide table as a tall one."""
    header, *rows = zip(header, *rows, strict=True)
    return header, rows


def save_figure(figure, name):
    figure.savefig(DOCS / "figures" / f"{name}.png", dpi=110)


def progress(items):
    return tqdm(list(items), leave=False, disable=None)


def main(*studies):
    """Run the studies named on the command line; by default, all."""
    by_name = {study.__name__: study for study in studies}
    if unknown := set(sys.argv[1:]) - set(by_name):
        sys.exit(f"Unknown study {unknown.pop()!r}; there are {', '.join(by_name)}.")
    for name in sys.argv[1:] or by_name:
        by_name[name]()
