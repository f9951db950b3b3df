"""Tables as Markdown, so that the docs can include them as they are printed."""


def markdown(table):
    rows = [list(table.columns), ["---"] * table.shape[1], *table.astype(object).to_numpy().tolist()]
    return "\n".join("| " + " | ".join(map(str, row)) + " |" for row in rows)


def report(sections, output, preface=""):
    """Print each titled table as soon as it is made, and write them all to ``output`` if there is one."""
    text = preface
    print(preface, end="")
    for title, table in sections:
        text += (section := f"### {title}\n\n{markdown(table)}\n\n")
        print(section, end="", flush=True)
    if output:
        output.write_text(text.rstrip() + "\n", encoding="utf-8")
