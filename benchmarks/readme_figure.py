"""Draw the README's picture: the stability map of its example for BoTorch users."""

import re
from pathlib import Path
from typing import Any

from botorch_stable.plot import plot_stability

ROOT = Path(__file__).parents[1]

if __name__ == "__main__":
    example: dict[str, Any] = {}
    exec(re.findall(r"```python\n(.*?)```", (ROOT / "README.md").read_text(), re.S)[1], example)
    ax, _ = plot_stability(example["model"], example["spec"], example["f"].bounds)
    ax.figure.savefig(ROOT / "docs" / "images" / "six_bumps.png", dpi=90)
