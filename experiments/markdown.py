"""The tables of the reports."""

from collections.abc import Sequence


def markdown_table(rows: Sequence[dict[str, str]]) -> str:
    """Columns come in order of first use, and a row that lacks one has a blank there."""
    columns = list(dict.fromkeys(column for row in rows for column in row))
    lines = [columns, ["---"] * len(columns), *([r.get(c, "") for c in columns] for r in rows)]
    return "\n".join(f"| {' | '.join(cells)} |" for cells in lines)
