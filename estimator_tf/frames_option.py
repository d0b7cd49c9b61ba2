"""The option that chooses a range of a history's frames."""

import click


def _parsed(context: click.Context, parameter: click.Parameter, text: str | None) -> slice | None:
    if text is None:
        return None
    try:
        ends = [int(end) if end.strip() else None for end in text.split(":")]
    except ValueError:
        ends = []
    is_count = len(ends) == 1 and (ends[0] or 0) > 0
    if not (is_count or len(ends) == 2):
        raise click.BadParameter(
            f"{text!r}. Give a number of first frames, or a range such as 200: or 200:900."
        )
    return slice(*ends)


frames_option = click.option(
    "--frames",
    callback=_parsed,
    metavar="K|FIRST:LAST",
    help="Use only the first K frames, or a range as in Python: from 0, without LAST, and either left out.",
)
