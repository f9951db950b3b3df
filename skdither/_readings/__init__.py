"""The one way in and out: containers, labels, units, groups, argument checks, the step, blocks and threads."""
