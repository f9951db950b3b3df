"""How the commands that take one table begin."""

from argparse import Namespace

from skdither._cli.drawing import check_plot_path
from skdither._cli.files.reading import read
from skdither._cli.files.sheet import Sheet


def open_sheet(command: str, options: Namespace, notes: list[str]) -> Sheet:
    if options.plot:
        check_plot_path(options.plot, [options.file])
    sheet = read(options.file, options, notes)
    if not isinstance(sheet, Sheet):
        raise ValueError(f"{command} needs a table or a sequence, but this array has shape {sheet.shape}.")
    return sheet
