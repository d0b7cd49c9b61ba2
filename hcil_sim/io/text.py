"""Text files as people and spreadsheets save them."""

import codecs
import csv
import re
from pathlib import Path

import numpy as np

from hcil_sim.io.errors import InputError, require_size

_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)
_MISSING = {"", "na", "n/a", "#n/a", "null", "none"}
_COUNTER_NAMES = {"", "frame", "index", "iteration", "iter", "it", "row", "time", "t"}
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
    """A 2-D table of numbers. Comments, titles, a header and a named frame column are passed over."""
    text = read_text(path).replace("\u2212", "-").replace("\u00a0", " ")
    lines = [(number, line) for number, line in enumerate(text.split("\n"), 1) if _has_content(line)]
    delimiter = _delimiter([line for _, line in lines])
    rows = [(number, _split(line, delimiter)) for number, line in lines]
    start = next((i for i, (_, cells) in enumerate(rows) if _is_data(cells)), None)
    if start is None:
        raise InputError(f"{path} holds no table of numbers. Check the file.")
    header, rows = rows[start - 1][1] if start else [], rows[start:]
    if not any(cells[-1] for _, cells in rows) and not (len(header) == len(rows[0][1]) and header[-1]):
        rows = [(number, cells[:-1]) for number, cells in rows]
    _require_clear_commas(path, rows)
    table = np.array([_parse_row(path, row, len(rows[0][1])) for row in rows])
    if _has_counter_column(header, table):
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


def _has_counter_column(header: list[str], table: np.ndarray) -> bool:
    named = len(header) == table.shape[1] > 1 and header[0].lower() in _COUNTER_NAMES
    return named and bool((np.diff(table[:, 0].real) > 0).all())


def _require_clear_commas(path: Path, rows: list[Row]) -> None:
    commas = [(number, cell) for number, cells in rows for cell in cells if "," in cell]
    if commas and all(_THOUSANDS.fullmatch(cell) for _, cell in commas):
        raise InputError(
            f"{path}, line {commas[0][0]}: the comma in {commas[0][1]!r} may mark decimals or thousands. "
            "Save the table with decimal points and no thousands separators."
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
