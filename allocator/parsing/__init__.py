"""Text as people save it: its encodings, and the headers, numbers and dates of a spreadsheet."""
