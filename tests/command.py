"""The command line, found as the installed command ``skdither`` finds it."""

from importlib.metadata import entry_points

main = entry_points(group="console_scripts")["skdither"].load()
