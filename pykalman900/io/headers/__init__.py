"""What a header says: the role of each column, the facts of its title, and whose table it is."""
