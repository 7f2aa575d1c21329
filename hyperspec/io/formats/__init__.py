"""One reader for each file format. `io.registry` lists them, and says what a reader provides.

Readers import `text`, `containers` and `assembly`, and load only when a file is to be recognised.
"""
