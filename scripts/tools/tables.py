"""Markdown tables, ready for the docs."""

from collections.abc import Mapping, Sequence


def markdown(rows: Sequence[Mapping[str, object]]) -> str:
    def line(cells: Sequence[object]) -> str:
        return (
            "| "
            + " | ".join(f"{cell:.3g}" if isinstance(cell, float) else str(cell) for cell in cells)
            + " |\n"
        )

    return (
        line(list(rows[0])) + "|---" * len(rows[0]) + "|\n" + "".join(line(list(row.values())) for row in rows)
    )
