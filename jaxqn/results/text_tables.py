"""Show rows of cells as aligned text, or as an HTML table in a notebook."""

import html


class Tabular:
    """A base class that prints the `rows` of a subclass as a table.

    In text, the first column is aligned to the left and the others to the right.
    """

    note: str = ""  # This line is shown below the table.

    def rows(self) -> list[list[str]]:
        """Return the cells as text, with the headings first."""
        raise NotImplementedError

    def __repr__(self) -> str:
        rows = [
            [cell if cell.isprintable() else repr(cell)[1:-1] for cell in row]
            for row in self.rows()
        ]
        first, *widths = (max(map(len, column)) for column in zip(*rows, strict=True))
        lines = (
            "  ".join([name.ljust(first), *map(str.rjust, cells, widths)]) for name, *cells in rows
        )
        return "\n".join(line.rstrip() for line in [*lines, self.note]).rstrip("\n")

    def _repr_html_(self) -> str:
        def line(tag: str, cells: list[str]) -> str:
            joined = "".join(f"<{tag}>{html.escape(cell)}</{tag}>" for cell in cells)
            return f"<tr>{joined}</tr>"

        headings, *rows = self.rows()
        body = line("th", headings) + "".join(line("td", row) for row in rows)
        footnote = self.note and f"<p>{html.escape(self.note)}</p>"
        return f"<table>{body}</table>{footnote}"
