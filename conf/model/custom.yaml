# A blank to fill in from the command line: a margin, a correlation, a size and theta.
margin: ???
correlation: ???
