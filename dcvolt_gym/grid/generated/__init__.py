"""Generated feeders: a family of ranges, one feeder drawn from it, and that feeder as a grid or as a file."""
