"""The tables and pictures of the manual, made from the records and the runs."""
