"""Markdown tables, ready for the docs."""

from collections.abc import Iterator, Mapping, Sequence

Rows = Iterator[dict[str, object]]


def span(values: Sequence[float], digits: int) -> str:
    low, high = (f"{value:.{digits}f}" for value in (min(values), max(values)))
    return low if low == high else f"{low} to {high}"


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
