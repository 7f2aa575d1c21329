"""Tables of numbers as text or workbooks: their cells, rows, headers and layouts."""
