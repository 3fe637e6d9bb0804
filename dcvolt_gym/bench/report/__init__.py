"""From result files to scores, intervals, tables and the page."""
