"""Text files as people and spreadsheets save them."""

import codecs
import csv
import re
from pathlib import Path

import numpy as np

from hcil_sim.core.errors import InputError, require_size

_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)
_MISSING = {"", "na", "n/a", "#n/a", "null", "none"}
_NUMBERS = {"", "frame", "index", "iteration", "iter", "it", "row"}
_COUNTER_NAMES = {*_NUMBERS, "time", "t"}
_SPREADSHEET_ERROR = r"(?:N/A|NV\b|NAME\?|[A-Z/0]+!)"
_THOUSANDS = re.compile(r"[+-]?[1-9]\d{0,2},\d{3}")
Row = tuple[int, list[str]]


def read_text(path: Path) -> str:
    """The file's text with plain newlines, by its byte-order mark, else as UTF-8, else as Windows-1252."""
    try:
        require_size((path.stat().st_size,), f"{path}, in bytes,")
        data = path.read_bytes()
    except OSError as error:
        raise InputError(f"{path} cannot be read: {error.strerror}. Check the name.") from None
    marked = next((encoding for mark, encoding in _MARKS if data.startswith(mark)), None)
    if marked is None and b"\0" in data[:2]:
        marked = "utf-16-be" if data[0] == 0 else "utf-16-le"
    for encoding in [marked] if marked else ["utf-8-sig", "cp1252"]:
        try:
            text = data.decode(encoding)
        except UnicodeDecodeError:
            continue
        if "\0" not in text:
            return text.replace("\r\n", "\n").replace("\r", "\n").rstrip("\x1a")
    raise InputError(f"{path} is not text, nor a binary format that is known here. Check the file.")


def read_table(path: Path) -> np.ndarray:
    """A 2-D table of numbers. Comments, titles, headers and a named frame column are passed over."""
    text = read_text(path).replace("\u2212", "-").replace("\u00a0", " ")
    lines = [(number, line) for number, line in enumerate(text.split("\n"), 1) if _has_content(line)]
    delimiter = _delimiter([line for _, line in lines])
    rows = [(number, _split(line, delimiter)) for number, line in lines]
    start = next((i for i, (_, cells) in enumerate(rows) if _is_data(cells)), None)
    if start is None:
        raise InputError(f"{path} holds no table of numbers. Check the file.")
    headers, rows = [cells for _, cells in rows[:start]], rows[start:]
    width = len(rows[0][1])
    if not any(cells[-1] for _, cells in rows) and not any(
        len(cells) == width and cells[-1] for cells in headers
    ):
        rows = [(number, cells[:-1]) for number, cells in rows]
    _require_clear_separators(path, rows)
    table = np.array([_parse_row(path, row, len(rows[0][1])) for row in rows])
    counter = _counter_name(headers, table)
    if counter not in _NUMBERS:
        _require_no_empty_row(path, text, rows)
    if counter is not None:
        _require_order(path, rows, table[:, 0].real, counter in _NUMBERS)
        return table[:, 1:]
    if len(table) > 1 and table.shape[1] > 3 and _is_numbered_header(rows[0][1]):
        raise InputError(
            f"{path}, line {rows[0][0]}: the row 0, 1, 2, ... may be data or column numbers. "
            "Remove it if it is a header; otherwise save the table as npy."
        )
    return table


def _has_content(line: str) -> bool:
    line = line.strip()
    comment = line.startswith(("#", "%", "//", "```")) and not re.match(f"#{_SPREADSHEET_ERROR}", line)
    return bool(line.strip(",; \t")) and not comment and not line.lower().startswith("sep=")


def _delimiter(lines: list[str]) -> str | None:
    last = re.sub(r'"[^"]*"', "0", lines[-1].split(" #")[0]) if lines else ""
    if ";" in last.rstrip("; \t") or ("," not in last and ";" in last and len(last.split()) == 1):
        return ";"
    if "\t" in last.strip() and ",\t" not in last and "\t," not in last:
        return "\t"
    if "," in last and not re.search(r"\d,\d+ +[+-]?\d", last):
        return ","
    return "|" if "|" in last else None


def _split(line: str, delimiter: str | None) -> list[str]:
    line = re.split(rf"\s#(?!{_SPREADSHEET_ERROR})", line)[0]
    if delimiter is None:
        return [cell.strip('"') for cell in line.rstrip("; \t").split()]
    cells = next(csv.reader([line], delimiter=delimiter, skipinitialspace=True))
    return [cell.strip() for cell in cells]


def _number(cell: str) -> float | complex | None:
    try:
        return float(cell) if "_" not in cell else None
    except ValueError:
        cell = cell.lower()
    if cell in _MISSING:
        return np.nan
    cell = re.sub(r"(?<=\d)d(?=[+-]?\d)", "e", cell.replace(",", ".").replace(" ", ""))
    try:
        if re.search(r"\d[ij]\)?$", cell):
            return complex(cell.replace("i", "j").replace("+-", "-"))
        return float(cell)
    except ValueError:
        return None


def _is_data(cells: list[str]) -> bool:
    """Whether a line is a row of numbers. A mostly numeric one counts, so that its typo gets reported."""
    filled = [cell for cell in cells if cell]
    numeric = sum(_number(cell) is not None or cell.startswith("#") for cell in filled)
    if cells[0].lower() in _COUNTER_NAMES and len(cells) > 2 and _is_numbered_header(cells[1:]):
        return False
    return 2 * numeric > len(filled)


def _is_numbered_header(cells: list[str]) -> bool:
    return cells == [str(column) for column in range(len(cells))]


def _counter_name(headers: list[list[str]], table: np.ndarray) -> str | None:
    """What the first column is called, if it counts the rows. A row of units may follow the names."""
    width = table.shape[1]
    fitting = [cells for cells in headers[-3:] if len(cells) >= width > 1 and not any(cells[width:])]
    names = [re.sub(r"[\s_]*([(\[#].*|no\.?|number)$", "", cells[0].lower()) for cells in fitting]
    name = next((name for name in names if name and name in _COUNTER_NAMES), "" if names[:1] == [""] else None)
    return None if name == "" and not (np.diff(table[:, 0].real) > 0).all() else name


def _require_order(path: Path, rows: list[Row], counter: np.ndarray, even: bool) -> None:
    """Frame numbers rise evenly, and times at least rise."""
    steps = np.diff(counter)
    wrong = ~(steps > 0) | (even & ~np.isclose(steps, np.nanmin(np.abs(steps[steps != 0]), initial=np.inf)))
    if wrong.any():
        at = int(wrong.argmax())
        raise InputError(
            f"{path}, line {rows[at + 1][0]}: the first column goes from {counter[at]:g} to "
            f"{counter[at + 1]:g}, so a row is missing or out of place, and later rows would meet the wrong "
            "frames. Restore it, or fill it with NaN."
        )


def _require_no_empty_row(path: Path, text: str, rows: list[Row]) -> None:
    lines = text.split("\n")
    gaps = [
        [number for number in range(first + 1, last) if not lines[number - 1].strip(",; \t")]
        for (first, _), (last, _) in zip(rows, rows[1:])
    ]
    # An empty line after every row is a line ending, and one beside a comment is layout.
    lone = [
        gap[0]
        for gap, (first, _), (last, _) in zip(gaps, rows, rows[1:])
        if gap and len(gap) == last - first - 1
    ]
    if lone and not (len(lone) == len(gaps) > 1 and len({len(gap) for gap in gaps}) == 1):
        raise InputError(
            f"{path}, line {lone[0]}: an empty row inside the table may be a missing frame. "
            "Fill it with NaN if it is, and delete it if not."
        )


def _require_clear_separators(path: Path, rows: list[Row]) -> None:
    commas = [(number, cell) for number, cells in rows for cell in cells if "," in cell]
    points = [
        (n, cell)
        for n, cells in rows
        for cell in cells
        if commas and _THOUSANDS.fullmatch(cell.replace(".", ","))
    ]
    points = [(number, cell) for number, cell in points if "." in cell]
    unclear = points or (commas if all(_THOUSANDS.fullmatch(cell) for _, cell in commas) else [])
    if unclear:
        raise InputError(
            f"{path}, line {unclear[0][0]}: the {'point' if points else 'comma'} in {unclear[0][1]!r} may "
            "mark decimals or thousands. Save the table with decimal points and no thousands separators."
        )


def _parse_row(path: Path, row: Row, width: int) -> np.ndarray:
    line, cells = row
    if len(cells) != width:
        raise InputError(
            f"{path}, line {line}: {len(cells)} values, but the first row has {width}. "
            "Give every row the same length, with NaN for a missing value."
        )
    numbers = [_number(cell) for cell in cells]
    if None in numbers:
        raise InputError(f"{path}, line {line}: {cells[numbers.index(None)]!r} is not a number. Correct it.")
    return np.array(numbers)
