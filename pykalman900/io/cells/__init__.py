"""From a file of any format to columns of cells, and from those to numbers and times."""
