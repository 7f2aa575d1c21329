"""`verify`: read all of a stored result, and name the files that are lost or changed."""
