"""The reader of feeders that are given as tables, in text files or workbooks."""
