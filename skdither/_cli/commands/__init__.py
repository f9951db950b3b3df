"""One module for each command. Its ``run`` returns the output, and adds to the notes meant for standard error."""
