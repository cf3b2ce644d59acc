"""Parse text as people save it: its encodings, and the rows, numbers and dates of a spreadsheet."""
