"""Pure array functions. They work in steps about an origin for each column, one column to an array row."""
