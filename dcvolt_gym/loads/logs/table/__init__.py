"""A `Sheet` of text as the long table of `Readings`."""
