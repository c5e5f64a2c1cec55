"""What a table's columns mean: roles, the table of agencies, and the readings that follow."""
