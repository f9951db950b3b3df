"""The command line: a thin layer that reads files and prints the library's results.

`opening` decodes a file, and `text` chooses once whether it is a `table`, a `log` or JSON. Each gives a `sheet`, whose
text goes through the one grammar in `cells`. From that, `selection` picks the readings and `clock` the times.

A message that names an option needs an entry in tests/cli/test_advice.py, which follows it.
"""

from skdither._cli.main import main
