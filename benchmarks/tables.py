"""Tables as Markdown, so that the docs can include them as they are printed."""


def markdown(table):
    rows = [list(table.columns), ["---"] * table.shape[1], *table.astype(object).to_numpy().tolist()]
    return "\n".join("| " + " | ".join(map(str, row)) + " |" for row in rows)
