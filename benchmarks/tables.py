"""Tables as Markdown, so that the docs can include them as they are printed."""

from pathlib import Path

_SECTIONS = Path(__file__).with_name("captions.md").read_text(encoding="utf-8").split("\n### ")[1:]
CAPTIONS = {title: caption.strip() for title, caption in (section.split("\n", 1) for section in _SECTIONS)}


def markdown(table):
    rows = [list(table.columns), ["---"] * table.shape[1], *table.astype(object).to_numpy().tolist()]
    return "\n".join("| " + " | ".join(map(str, row)) + " |" for row in rows)


def report(sections, output, preface=""):
    """Print each table under its caption as soon as it is made, and write them all to ``output`` if there is one."""
    text = preface
    print(preface, end="")
    for title, table in sections:
        text += (section := f"### {title}\n\n{CAPTIONS[title]}\n\n{markdown(table)}\n\n")
        print(section, end="", flush=True)
    if output:
        output.write_text(text.rstrip() + "\n", encoding="utf-8")
