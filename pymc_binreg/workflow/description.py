"""Text in sections, which a prompt shows without quotes and a notebook as lists."""

from collections.abc import Mapping, Sequence
from html import escape

# An item is a line, and the notes beneath it.
Sections = Mapping[str, Sequence[Sequence[str]]]


class Description(str):
    """The text, which remembers its sections since users' names may hold line breaks."""

    _title: str
    _sections: Sections

    @classmethod
    def of(cls, title: str, sections: Sections) -> "Description":
        lines = [title]
        for heading, items in sections.items():
            lines.append(heading)
            for line, *notes in items:
                lines += [f"  {line}", *(f"    {note}" for note in notes)]
        text = cls("\n".join(lines))
        text._title, text._sections = title, sections
        return text

    def __repr__(self) -> str:
        return str(self)

    def _repr_html_(self) -> str:
        # MathJax passes over `code`, so a name with dollar signs stays text too.
        rows = []
        for heading, items in self._sections.items():
            cells = "".join(
                f"<div><code>{escape(line)}</code></div>"
                + "".join(
                    f'<div style="margin-left:2em;opacity:0.75"><code>{escape(note)}</code></div>'
                    for note in notes
                )
                for line, *notes in items
            )
            style = 'style="text-align:left;vertical-align:top"'
            rows.append(f"<tr><th {style}>{escape(heading)}</th><td {style}>{cells}</td></tr>")
        return f"<p><strong>{escape(self._title)}</strong></p><table>{''.join(rows)}</table>"
