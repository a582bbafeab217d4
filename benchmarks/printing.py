"""Tables in Markdown, a row at a time."""

from typing import Any


def row(*cells: Any, header: bool = False) -> None:
    text = " | ".join(f"{cell:.3f}" if isinstance(cell, float) else str(cell) for cell in cells)
    print(f"\n| {text} |\n{'|---' * len(cells)}|" if header else f"| {text} |", flush=True)
