"""Run the samples of plots.md, and save the last figure of each one that a picture follows."""

import re
from pathlib import Path

import matplotlib.pyplot as plt

DOCS, names = Path(__file__).parents[1], {}
SAMPLE = re.compile(r"```python\n(.*?)```\n(?:\n!\[.*?\]\((.*?)\))?", re.DOTALL)

for code, picture in SAMPLE.findall((DOCS / "plots.md").read_text()):
    exec(code, names)
    if picture:
        plt.gcf().savefig(DOCS / picture, dpi=80)
