"""One module for each part of a report, turning stored findings into blocks."""
